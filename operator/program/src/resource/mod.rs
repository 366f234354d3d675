//! The RedisCluster resource as users write it. The doc comments become the schema's descriptions.

mod backup;
mod pod;
mod quantity;
mod reference;
mod security;
mod status;

use std::collections::BTreeMap;

use kube::{CustomResource, CustomResourceExt, KubeSchema};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use backup::{
    BackupPhase, BackupSpec, BackupStatus, Backups, Location, RedisClusterBackup, RestorePhase,
    RestoreStatus,
};
pub use pod::{PodSettings, Separation};
pub use quantity::Quantity;
pub use reference::reference;
pub use security::{NetworkPolicy, Tls, User};
pub use status::Status;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, CustomResource, KubeSchema)]
#[kube(
    group = "slotwise.dev",
    version = "v1alpha1",
    kind = "RedisCluster",
    doc = "A Redis Cluster: its pods, volumes, Services and password.",
    namespaced,
    status = "Status",
    scale(spec_replicas_path = ".spec.shards", status_replicas_path = ".status.shards", label_selector_path = ".status.selector"),
    printcolumn(name = "Shards", type_ = "integer", json_path = ".spec.shards"),
    printcolumn(name = "Replicas", type_ = "integer", json_path = ".spec.replicasPerShard"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message"),
    validation = Rule::new("self.metadata.name.matches('^[a-z]([-a-z0-9]{0,48}[a-z0-9])?$')")
        .message("metadata.name must start with a letter, hold no dots and have at most 50 characters")
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new("has(self.storage) == has(oldSelf.storage)")
    .message("storage cannot be added to or removed from an existing cluster"))]
#[schemars(description = "What the cluster should be.")]
pub struct Spec {
    /// The number of primaries, among which the slots are divided. A change moves slots while they are served.
    #[schemars(range(min = 1, max = 1000))]
    pub shards: i32,

    /// The number of replicas of each primary.
    #[serde(default = "one")]
    #[schemars(range(min = 0, max = 10))]
    pub replicas_per_shard: i32,

    /// Extra replicas, which are spread over the shards and go to a primary that has lost its own.
    #[serde(default)]
    #[schemars(range(min = 0, max = 100))]
    pub spare_replicas: i32,

    /// The nodes' image. By default it is the operator's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,

    /// What each member may use. Unless config sets maxmemory, it is 75% of the memory limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub resources: Option<Resources>,

    /// A volume for each member, with the append-only file on. Leave it out for a cache.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage: Option<Storage>,

    /// Directives of redis.conf. Those that can change live do. Others replace the members one by one.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(schema_with = "any_values")]
    pub config: BTreeMap<String, Value>,

    /// Where the members' pods run and what they carry. A change replaces them one by one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pod: Option<PodSettings>,

    /// Turns TLS on for clients, replication and the bus. `{}` is enough.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,

    /// ACL users. Changes apply without a restart.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub users: Vec<User>,

    /// Whether the default user needs its password. By default it does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub require_password: Option<bool>,

    /// For how long a password is still accepted after it has changed. By default, 600.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 2_592_000))]
    pub password_overlap_seconds: Option<i32>,

    /// Has the operator keep a NetworkPolicy that lets only members reach the bus. `{}` is enough.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub network_policy: Option<NetworkPolicy>,

    /// Whether the operator keeps a PodDisruptionBudget that lets one member be evicted at a time.
    /// By default it does.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disruption_budget: Option<bool>,

    /// Whether to serve slots again, empty, when every copy of their data is gone.
    /// By default that is done without storage and not with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reopen_lost_slots: Option<bool>,

    /// Where backups go, and a schedule for them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub backups: Option<Backups>,

    /// A backup, an RDB file or a folder of them to start from. Only a new cluster heeds it, and only once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub restore: Option<Location>,

    /// While it is true, the operator reports on the cluster and changes nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub paused: Option<bool>,

    /// While it is true, no member runs and the volumes are kept. It needs storage.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hibernated: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Resources {
    /// What the scheduler sets aside.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub requests: Option<Amounts>,
    /// What may not be exceeded.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limits: Option<Amounts>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
pub struct Amounts {
    /// Cores, such as 1 or 500m.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cpu: Option<Quantity>,
    /// Bytes of memory, such as 1Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub memory: Option<Quantity>,
    /// Bytes of the host's disk, such as 1Gi.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ephemeral_storage: Option<Quantity>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, KubeSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new("has(self.storageClassName) == has(oldSelf.storageClassName)")
    .message("storageClassName cannot be added to or removed from an existing cluster"))]
pub struct Storage {
    /// The size of each volume, such as 2Gi. It may grow where the class allows that, and never shrink.
    pub size: Quantity,
    /// The class of the volumes. By default it is the default class.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    #[x_kube(validation = fixed())]
    pub storage_class_name: Option<String>,
    /// What becomes of the volumes when the resource is deleted.
    #[serde(default)]
    pub when_deleted: WhenDeleted,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum WhenDeleted {
    #[default]
    Retain,
    Delete,
}

/// On the resource, a new value has every member replaced. On a pod, the value that it started under.
pub const RESTART_ANNOTATION: &str = "slotwise.dev/restart";

pub const FIXED: &str = "cannot be changed on an existing cluster";

fn fixed() -> kube::core::Rule {
    kube::core::Rule::new("self == oldSelf").message(FIXED)
}

fn one() -> i32 {
    1
}

/// YAML makes numbers and booleans of many values, and users should not have to quote them.
fn any_values(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "additionalProperties": {"x-kubernetes-preserve-unknown-fields": true}})
}

/// The CustomResourceDefinitions.
pub fn definitions() -> anyhow::Result<Vec<Value>> {
    /// Kubernetes forbids this keyword beside `properties`, and checks for unknown fields itself.
    fn drop_closed_marks(value: &mut Value) {
        match value {
            Value::Object(fields) => {
                fields.retain(|name, value| name != "additionalProperties" || *value != false);
                fields.values_mut().for_each(drop_closed_marks);
            }
            Value::Array(items) => items.iter_mut().for_each(drop_closed_marks),
            _ => {}
        }
    }

    let publish = |definition| {
        let mut definition = serde_json::to_value(definition)?;
        drop_closed_marks(&mut definition);
        definition.sort_all_objects();
        Ok(definition)
    };
    [RedisCluster::crd(), RedisClusterBackup::crd()].into_iter().map(publish).collect()
}

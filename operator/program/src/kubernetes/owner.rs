//! The names, labels and ownership that all objects of one cluster share.

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{ObjectMeta, OwnerReference};
use kube::Resource;
use slotwise_planner::{MemberId, Role};

use crate::resource::RedisCluster;

pub const CLUSTER_LABEL: &str = "slotwise.dev/cluster";
/// On a pod that the cluster's NetworkPolicy is to admit.
pub const CLIENT_LABEL: &str = "slotwise.dev/client-of";
pub const SHARD_LABEL: &str = "slotwise.dev/shard";
pub const ROLE_LABEL: &str = "slotwise.dev/role";

pub fn role_label(role: Role) -> &'static str {
    match role {
        Role::Primary => "primary",
        Role::Replica => "replica",
    }
}

pub fn primaries_selector(cluster: &str) -> String {
    format!("{CLUSTER_LABEL}={cluster},{ROLE_LABEL}={}", role_label(Role::Primary))
}

/// The RedisCluster that objects belong to.
#[derive(Clone)]
pub struct Owner {
    pub namespace: String,
    pub name: String,
    pub uid: String,
}

impl Owner {
    /// It leaves out the uid, so that a resource that is created again can adopt the volumes.
    pub fn identity(&self) -> String {
        format!("{}/{}", self.namespace, self.name)
    }

    pub fn secret_name(&self) -> String {
        format!("{}-auth", self.name)
    }

    /// The Secret that only the operator and the members need.
    pub fn internal_name(&self) -> String {
        format!("{}-internal", self.name)
    }

    pub fn headless_name(&self) -> String {
        format!("{}-members", self.name)
    }

    /// The pods' search path completes it, whatever the domain of the Kubernetes cluster.
    pub fn hostname(&self, member: MemberId) -> String {
        format!("{}.{}.{}.svc", member.name(&self.name), self.headless_name(), self.namespace)
    }

    pub fn selector(&self) -> BTreeMap<String, String> {
        [(CLUSTER_LABEL.into(), self.name.clone())].into()
    }

    pub fn reference(&self) -> OwnerReference {
        OwnerReference {
            api_version: RedisCluster::api_version(&()).into(),
            kind: RedisCluster::kind(&()).into(),
            name: self.name.clone(),
            uid: self.uid.clone(),
            controller: Some(true),
            block_owner_deletion: None,
        }
    }

    pub fn owns(&self, metadata: &ObjectMeta) -> bool {
        metadata.owner_references.iter().flatten().any(|owner| owner.uid == self.uid)
    }

    /// Whether the object belongs to an earlier RedisCluster, and so is about to be deleted.
    pub fn predecessor_owns(&self, metadata: &ObjectMeta) -> bool {
        let kind = RedisCluster::kind(&());
        metadata
            .owner_references
            .iter()
            .flatten()
            .any(|owner| owner.kind == kind && owner.uid != self.uid)
    }

    /// For an object that is deleted together with the cluster.
    pub fn metadata(&self, name: String) -> ObjectMeta {
        let mut labels = self.selector();
        labels.insert("app.kubernetes.io/name".into(), "slotwise-node".into());
        labels.insert("app.kubernetes.io/instance".into(), self.name.clone());
        labels.insert("app.kubernetes.io/managed-by".into(), "slotwise-operator".into());
        ObjectMeta {
            name: Some(name),
            namespace: Some(self.namespace.clone()),
            labels: Some(labels),
            owner_references: Some(vec![self.reference()]),
            ..ObjectMeta::default()
        }
    }
}

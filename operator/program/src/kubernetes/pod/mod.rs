//! A member's Pod: how it is built, and whether it is up to date.

mod settings;
mod state;
#[cfg(test)]
mod tests;

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;
use serde_json::{Value, json};
use slotwise_planner::{MemberId, ShardId};

use super::owner::{Owner, SHARD_LABEL};
use super::{Options, certificate, credentials, secret};
use crate::cluster::{Cluster, Quantities};
use crate::directives::Flags;
use crate::resource::{PodSettings, RESTART_ANNOTATION};
pub use state::{address, is_stranded};

pub const CLIENT_PORT: u16 = 6379;
pub const BUS_PORT: u16 = CLIENT_PORT + 10000;
pub const HTTP_PORT: u16 = 8080;
const CONTAINER: &str = PodSettings::NODE;
const DATA_FOLDER: &str = "/data";
const SECRET_FOLDER: &str = "/etc/slotwise/auth";
const INTERNAL_FOLDER: &str = "/etc/slotwise/internal";
const TLS_FOLDER: &str = "/etc/slotwise/tls";
pub const NONROOT: u32 = 65532;
pub const REVISION: &str = "slotwise.dev/revision";
const HOST_TOPOLOGY: &str = "kubernetes.io/hostname";
/// Kubernetes copies this label from a host to its pods.
pub const ZONE_TOPOLOGY: &str = "topology.kubernetes.io/zone";

/// Makes the pods of one cluster.
pub struct Template<'a> {
    pub owner: &'a Owner,
    pub cluster: &'a Cluster,
    pub options: &'a Options,
    /// The resource's request for a restart.
    pub restart: Option<&'a String>,
}

impl Template<'_> {
    pub fn build(&self, member: MemberId, shard: ShardId) -> Pod {
        let mut spec = self.spec(member, self.flags());
        let revision = self.revision(spec.clone());
        self.add_credentials(&mut spec);
        // A member may change shards without a restart, so its shard is no part of the revision.
        settings::apply(&self.cluster.pod, &self.owner.name, shard, &mut spec);
        let spec = serde_json::from_value(spec).expect("the template is a pod's spec");
        let mut pod = Pod {
            metadata: self.owner.metadata(member.name(&self.owner.name)),
            spec,
            status: None,
        };
        pod.labels_mut().extend(self.cluster.pod.labels.clone());
        pod.annotations_mut().extend(self.cluster.pod.annotations.clone());
        pod.labels_mut().insert(SHARD_LABEL.into(), shard.to_string());
        pod.annotations_mut().insert(REVISION.into(), revision);
        pod.annotations_mut()
            .extend(self.restart.map(|value| (RESTART_ANNOTATION.into(), value.clone())));
        pod
    }

    pub fn is_outdated(&self, member: MemberId, pod: &Pod) -> bool {
        let due = self.spec(member, self.flags().with_live_of(&started_with(pod)));
        pod.annotations().get(REVISION) != Some(&self.revision(due))
            || self.restart.is_some() && pod.annotations().get(RESTART_ANNOTATION) != self.restart
    }

    /// No part of the revision, and not a flag, because an earlier image has to run as it did.
    fn add_credentials(&self, spec: &mut Value) {
        mount(spec, "slotwise-internal", self.owner.internal_name(), INTERNAL_FOLDER);
        let file = format!("{INTERNAL_FOLDER}/{}", credentials::FILE);
        let variable = json!({"name": "SLOTWISE_CREDENTIALS_FILE", "value": file});
        settings::append(&mut spec["containers"][0]["env"], [variable]);
    }

    /// Settings that are left out add nothing to it, so new kinds of setting replace no pod.
    fn revision(&self, mut spec: Value) -> String {
        if self.cluster.pod != PodSettings::default() {
            spec["settings"] = json!(self.cluster.pod);
        }
        fingerprint(&spec)
    }

    /// Those that do not depend on the member.
    pub fn flags(&self) -> Flags {
        let mut flags = self.cluster.flags.clone();
        if self.cluster.tls.is_some() {
            // Clients check a certificate against the name that they are redirected to.
            flags = flags.with_default("cluster-preferred-endpoint-type", "hostname");
        }
        if self.cluster.storage.is_some() { flags } else { flags.with_default("save", "") }
    }

    fn spec(&self, member: MemberId, flags: Flags) -> Value {
        let name = member.name(&self.owner.name);
        let data = match self.cluster.storage {
            Some(_) => json!({"name": "data", "persistentVolumeClaim": {"claimName": name}}),
            None => json!({"name": "data", "emptyDir": {}}),
        };
        let pull_secrets: Vec<Value> =
            self.options.node_pull_secrets.iter().map(|name| json!({"name": name})).collect();
        let mut spec = json!({
            "hostname": name,
            "subdomain": self.owner.headless_name(),
            "automountServiceAccountToken": false,
            "enableServiceLinks": false,
            "imagePullSecrets": pull_secrets,
            // Time for a handover and for saving a large data set.
            "terminationGracePeriodSeconds": 120,
            "securityContext": {
                "runAsNonRoot": true,
                "runAsUser": NONROOT,
                "runAsGroup": NONROOT,
                "fsGroup": NONROOT,
                "fsGroupChangePolicy": "OnRootMismatch",
                "seccompProfile": {"type": "RuntimeDefault"},
            },
            "topologySpreadConstraints": [{
                "maxSkew": 1,
                "topologyKey": HOST_TOPOLOGY,
                "whenUnsatisfiable": "ScheduleAnyway",
                "labelSelector": {"matchLabels": self.owner.selector()},
            }],
            "containers": [self.container(member, flags)],
            "volumes": [data, {"name": "auth", "secret": {"secretName": self.owner.secret_name()}}],
        });
        if let Some(secret) = self.cluster.tls_secret(&self.owner.name) {
            mount(&mut spec, "tls", secret, TLS_FOLDER);
        }
        spec
    }

    fn container(&self, member: MemberId, flags: Flags) -> Value {
        let quantities = |quantities: &Quantities| -> Value {
            quantities.iter().map(|(&name, quantity)| (name, quantity.to_string())).collect()
        };
        let probe = |path: &str, period: u32, failures: u32| {
            json!({
                "httpGet": {"path": path, "port": "http"},
                "periodSeconds": period,
                "timeoutSeconds": 5,
                "failureThreshold": failures,
            })
        };
        json!({
            "name": CONTAINER,
            "image": self.cluster.image.as_ref().unwrap_or(&self.options.node_image),
            "command": ["slotwise-node"],
            "args": self.arguments(member, flags),
            "env": [{"name": "POD_IP", "valueFrom": {"fieldRef": {"fieldPath": "status.podIP"}}}],
            "ports": [
                {"name": "redis", "containerPort": CLIENT_PORT},
                {"name": "bus", "containerPort": BUS_PORT},
                {"name": "http", "containerPort": HTTP_PORT},
            ],
            "resources": {
                "requests": quantities(&self.cluster.requests),
                "limits": quantities(&self.cluster.limits),
            },
            "readinessProbe": probe("/readyz", 2, 2),
            // Patient, because the bus fails over long before, and a kill may lose writes.
            "livenessProbe": probe("/livez", 10, 12),
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": [
                {"name": "data", "mountPath": DATA_FOLDER},
                {"name": "auth", "mountPath": SECRET_FOLDER, "readOnly": true},
            ],
        })
    }

    fn arguments(&self, member: MemberId, flags: Flags) -> Vec<String> {
        let password_file = format!("{SECRET_FOLDER}/{}", secret::KEY);
        let mut flags = flags
            .with("port", CLIENT_PORT)
            .with("http-port", HTTP_PORT)
            .with("dir", DATA_FOLDER)
            .with("requirepass-file", &password_file)
            .with("masterauth-file", &password_file)
            .with("cluster-identity", self.owner.identity())
            .with("cluster-announce-hostname", self.owner.hostname(member));
        if let Some(tls) = &self.cluster.tls {
            let file = |name| format!("{TLS_FOLDER}/{name}");
            let is_mutual = tls.require_client_certificate == Some(true);
            flags = (flags.with("port", 0).with("tls-port", CLIENT_PORT))
                .with("tls-cluster", "yes")
                .with("tls-replication", "yes")
                .with("tls-auth-clients", if is_mutual { "yes" } else { "no" })
                .with("tls-auto-reload-interval", 1)
                .with("tls-cert-file", file(certificate::CERTIFICATE))
                .with("tls-key-file", file(certificate::KEY))
                .with("tls-ca-cert-file", file(certificate::AUTHORITY));
        }
        // Kubernetes expands `$(NAME)`, which is wanted for the address alone.
        let escaped = flags.arguments().into_iter().map(|argument| argument.replace('$', "$$"));
        escaped.chain(["--cluster-announce-ip".into(), "$(POD_IP)".into()]).collect()
    }
}

/// Gives the node's container a Secret's files.
fn mount(spec: &mut Value, name: &str, secret: String, folder: &str) {
    settings::append(
        &mut spec["volumes"],
        [json!({"name": name, "secret": {"secretName": secret}})],
    );
    let mount = json!({"name": name, "mountPath": folder, "readOnly": true});
    settings::append(&mut spec["containers"][0]["volumeMounts"], [mount]);
}

pub fn started_with(pod: &Pod) -> Flags {
    let containers = pod.spec.iter().flat_map(|spec| &spec.containers);
    let ours = containers.filter(|container| container.name == CONTAINER);
    let arguments = ours.flat_map(|container| container.args.iter().flatten());
    Flags::parse(&arguments.map(|argument| argument.replace("$$", "$")).collect::<Vec<_>>())
}

/// FNV-1a. The standard hasher may change with Rust, which would replace every pod.
pub fn fingerprint(spec: &Value) -> String {
    let mut spec = spec.clone();
    spec.sort_all_objects();
    let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    format!("{:016x}", spec.to_string().bytes().fold(0xcbf2_9ce4_8422_2325, mix))
}

//! Adds the user's settings to a pod's spec, and the rules that keep a shard's members apart.

use serde_json::{Value, json};
use slotwise_planner::ShardId;

use super::{HOST_TOPOLOGY, ZONE_TOPOLOGY};
use crate::kubernetes::owner::{CLUSTER_LABEL, SHARD_LABEL};
use crate::resource::{PodSettings, Separation};

pub fn apply(settings: &PodSettings, cluster: &str, shard: ShardId, spec: &mut Value) {
    spec["nodeSelector"] = json!(settings.node_selector);
    spec["tolerations"] = json!(settings.tolerations);
    spec["priorityClassName"] = json!(settings.priority_class_name);
    spec["affinity"] = json!(settings.affinity);
    append(&mut spec["imagePullSecrets"], settings.image_pull_secrets.iter().map(|one| json!(one)));
    append(&mut spec["containers"], settings.sidecars.iter().cloned());

    let mates = json!({"matchLabels": {CLUSTER_LABEL: cluster, SHARD_LABEL: shard.to_string()}});
    let term = |topology: &str| json!({"topologyKey": topology, "labelSelector": mates});
    let rules = &mut spec["affinity"]["podAntiAffinity"];
    // By default they are only preferred, so that a cluster still runs on one machine.
    let preferred = [(100, HOST_TOPOLOGY), (50, ZONE_TOPOLOGY)]
        .map(|(weight, topology)| json!({"weight": weight, "podAffinityTerm": term(topology)}));
    append(&mut rules["preferredDuringSchedulingIgnoredDuringExecution"], preferred);
    let required: &[&str] = match settings.require_separate {
        None => &[],
        Some(Separation::Hosts) => &[HOST_TOPOLOGY],
        Some(Separation::Zones) => &[HOST_TOPOLOGY, ZONE_TOPOLOGY],
    };
    let required = required.iter().map(|topology| term(topology));
    append(&mut rules["requiredDuringSchedulingIgnoredDuringExecution"], required);
}

pub fn append(list: &mut Value, more: impl IntoIterator<Item = Value>) {
    *list = list.as_array().into_iter().flatten().cloned().chain(more).collect();
}

//! The NetworkPolicy, which keeps the bus to the members and the client port to those who are named.

use anyhow::{Result, ensure};
use k8s_openapi::api::networking::v1::NetworkPolicy;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::objects::Objects;
use super::owner::{CLIENT_LABEL, Owner};
use super::pod::{BUS_PORT, CLIENT_PORT, HTTP_PORT, REVISION, fingerprint};
use crate::cluster::Cluster;

pub async fn keep(objects: &Objects<'_>, cluster: &Cluster) -> Result<()> {
    let owner = &objects.owner;
    let found = objects.get::<NetworkPolicy>(&owner.name).await?;
    let Some(wanted) = &cluster.network_policy else {
        return match found.filter(|found| owner.owns(&found.metadata)) {
            Some(found) => objects.delete(&found).await,
            None => Ok(()),
        };
    };
    let spec = spec(owner, objects.operator.client.default_namespace(), wanted.clients.as_deref());
    // The API server fills in defaults, so a policy is compared by what it was made from.
    let revision = fingerprint(&spec);
    let mut policy = NetworkPolicy {
        metadata: owner.metadata(owner.name.clone()),
        spec: serde_json::from_value(spec)?,
    };
    policy.annotations_mut().insert(REVISION.into(), revision.clone());
    let Some(found) = found else { return objects.create(&policy).await.map(drop) };
    ensure!(
        objects.owns_or_adopts(&found).await?,
        "the NetworkPolicy {} belongs to something else",
        owner.name
    );
    if found.annotations().get(REVISION) != Some(&revision) {
        policy.metadata.resource_version = found.resource_version();
        objects.replace(&policy).await?;
    }
    Ok(())
}

fn spec(owner: &Owner, operator_namespace: &str, clients: Option<&[Value]>) -> Value {
    let members = json!({"podSelector": {"matchLabels": owner.selector()}});
    let mut admitted = clients.map_or(vec![json!({"podSelector": {}})], <[Value]>::to_vec);
    admitted.extend([
        members.clone(),
        json!({"podSelector": {"matchLabels": {CLIENT_LABEL: owner.name}}}),
        json!({
            "namespaceSelector": {"matchLabels": {"kubernetes.io/metadata.name": operator_namespace}},
            "podSelector": {"matchLabels": {"app.kubernetes.io/name": "slotwise-operator"}},
        }),
    ]);
    json!({
        "podSelector": members["podSelector"],
        "policyTypes": ["Ingress"],
        "ingress": [
            {"ports": [{"port": BUS_PORT}], "from": [members]},
            {"ports": [{"port": CLIENT_PORT}], "from": admitted},
            {"ports": [{"port": HTTP_PORT}]},
        ],
    })
}

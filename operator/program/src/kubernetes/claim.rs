//! A member's PersistentVolumeClaim.

use k8s_openapi::api::core::v1::{
    PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::ResourceExt;
use serde_json::{Value, json};
use slotwise_planner::MemberId;

use super::owner::Owner;
use crate::resource::{self, Storage, WhenDeleted};

pub fn build(owner: &Owner, storage: &Storage, member: MemberId) -> PersistentVolumeClaim {
    let requests = [("storage".into(), Quantity(storage.size.to_string()))].into();
    let mut claim = PersistentVolumeClaim {
        metadata: owner.metadata(member.name(&owner.name)),
        spec: Some(PersistentVolumeClaimSpec {
            access_modes: Some(vec!["ReadWriteOnce".into()]),
            storage_class_name: storage.storage_class_name.clone(),
            resources: Some(VolumeResourceRequirements { requests: Some(requests), limits: None }),
            ..PersistentVolumeClaimSpec::default()
        }),
        status: None,
    };
    claim.metadata.owner_references = Some(owners(owner, storage, &claim));
    claim
}

/// The owners that a claim should have. Kubernetes deletes it with the cluster if that is one.
pub fn owners(
    owner: &Owner,
    storage: &Storage,
    claim: &PersistentVolumeClaim,
) -> Vec<OwnerReference> {
    let others = claim.owner_references().iter().filter(|other| other.uid != owner.uid).cloned();
    others.chain((storage.when_deleted == WhenDeleted::Delete).then(|| owner.reference())).collect()
}

/// The patch that a claim needs in order to have the spec's size. Only a bound one can grow.
pub fn growth(storage: &Storage, claim: &PersistentVolumeClaim) -> Option<Value> {
    let requested = claim.spec.as_ref()?.resources.as_ref()?.requests.as_ref()?.get("storage")?;
    let is_short =
        resource::Quantity::from(&requested.0[..]).amount()? < storage.size.amount()?.floor();
    let is_bound = claim.status.as_ref()?.phase.as_deref() == Some("Bound");
    (is_short && is_bound).then(
        || json!({"spec": {"resources": {"requests": {"storage": storage.size.to_string()}}}}),
    )
}

//! A member's PersistentVolumeClaim.

use k8s_openapi::api::core::v1::{
    PersistentVolumeClaim, PersistentVolumeClaimSpec, VolumeResourceRequirements,
};
use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::ResourceExt;
use slotwise_planner::MemberId;

use super::owner::Owner;
use crate::resource::{Storage, WhenDeleted};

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

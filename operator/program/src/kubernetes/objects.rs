//! Reads and writes the objects of one cluster.

use std::collections::BTreeMap;
use std::fmt::Debug;

use anyhow::Result;
use k8s_openapi::NamespaceResourceScope;
use kube::api::{DeleteParams, ListParams, Patch, PatchParams, PostParams, Preconditions};
use kube::{Api, Resource, ResourceExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use slotwise_planner::MemberId;

use super::Operator;
use super::api::brief;
use super::owner::{CLUSTER_LABEL, Owner};

pub trait Object:
    Resource<Scope = NamespaceResourceScope, DynamicType = ()>
    + Clone
    + Debug
    + Serialize
    + DeserializeOwned
{
}

impl<K> Object for K where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>
        + Clone
        + Debug
        + Serialize
        + DeserializeOwned
{
}

pub struct Objects<'a> {
    pub operator: &'a Operator,
    pub owner: Owner,
}

impl Objects<'_> {
    pub fn api<K: Object>(&self) -> Api<K> {
        Api::namespaced(self.operator.client.clone(), &self.owner.namespace)
    }

    pub async fn get<K: Object>(&self, name: &str) -> Result<Option<K>> {
        self.operator.turns.read(self.api().get_opt(name)).await.map_err(brief)
    }

    pub async fn create<K: Object>(&self, object: &K) -> Result<K> {
        self.api().create(&PostParams::default(), object).await.map_err(brief)
    }

    /// The uid makes the patch fail if the object has been replaced since it was read.
    pub async fn patch_metadata<K: Object>(&self, object: &K, mut metadata: Value) -> Result<()> {
        metadata["uid"] = object.uid().into();
        let patch = Patch::Merge(json!({"metadata": metadata}));
        self.api::<K>()
            .patch(&object.name_any(), &PatchParams::default(), &patch)
            .await
            .map(drop)
            .map_err(brief)
    }

    /// Never an object that has taken its name since it was read.
    pub async fn delete<K: Object>(&self, object: &K) -> Result<()> {
        let only_this = DeleteParams::default()
            .preconditions(Preconditions { uid: object.uid(), resource_version: None });
        self.api::<K>().delete(&object.name_any(), &only_this).await.map(drop).map_err(brief)
    }

    pub async fn list_by_member<K: Object>(&self) -> Result<BTreeMap<MemberId, K>> {
        let ours = ListParams::default().labels(&format!("{CLUSTER_LABEL}={}", self.owner.name));
        let objects = self.operator.turns.read(self.api::<K>().list(&ours)).await.map_err(brief)?;
        Ok(objects
            .into_iter()
            .filter_map(|mut object| {
                // They are large, and nothing reads them.
                object.meta_mut().managed_fields = None;
                Some((MemberId::named(&self.owner.name, &object.name_any())?, object))
            })
            .collect())
    }

    pub async fn owns_or_adopts<K: Object>(&self, object: &K) -> Result<bool> {
        Ok(self.owner.owns(object.meta()) || self.adopt_if_orphaned(object).await?)
    }

    /// Takes back what `kubectl delete --cascade=orphan` left behind.
    pub async fn adopt_if_orphaned<K: Object>(&self, object: &K) -> Result<bool> {
        let is_orphan = object.owner_references().is_empty()
            && object.labels().get(CLUSTER_LABEL) == Some(&self.owner.name);
        if is_orphan {
            self.patch_metadata(object, json!({"ownerReferences": [self.owner.reference()]}))
                .await?;
        }
        Ok(is_orphan)
    }

    /// It fails if the object has changed since it was read.
    pub async fn replace<K: Object>(&self, object: &K) -> Result<K> {
        self.api().replace(&object.name_any(), &PostParams::default(), object).await.map_err(brief)
    }
}

//! The user's settings for the members' pods.
//!
//! Kubernetes' own types are kept as they were written. Their schemas would swell the CRD, and a pod's
//! revision must not depend on how a library writes them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use k8s_openapi::api::core::v1::{Affinity, Container, Toleration};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::status::any_object;

const RESERVED_PREFIX: &str = "slotwise.dev/";
const RESERVED_LABELS: [&str; 3] =
    ["app.kubernetes.io/name", "app.kubernetes.io/instance", "app.kubernetes.io/managed-by"];

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct PodSettings {
    /// Labels that a host must have.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub node_selector: BTreeMap<String, String>,
    /// As in a pod's spec.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "any_objects")]
    pub tolerations: Vec<Value>,
    /// As in a pod's spec. The rules that keep a shard's members apart are added to it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub affinity: Option<Value>,
    /// Makes it a requirement, and not a preference, that a shard's members are on different hosts,
    /// or also in different zones. A member for which there is no such place stays pending.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub require_separate: Option<Separation>,
    /// The name of a PriorityClass.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub priority_class_name: Option<String>,
    /// Secrets for pulling images, besides those that the operator was given.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub image_pull_secrets: Vec<PullSecret>,
    /// Labels besides the operator's own.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub labels: BTreeMap<String, String>,
    /// Annotations besides the operator's own.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub annotations: BTreeMap<String, String>,
    /// Containers that run beside the node. They may mount the volumes `data` and `auth`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(schema_with = "any_objects")]
    pub sidecars: Vec<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum Separation {
    Hosts,
    Zones,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PullSecret {
    /// A Secret in the cluster's namespace.
    pub name: String,
}

pub fn any_objects(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "array", "items": any_object(generator)})
}

impl PodSettings {
    /// The name of the node's own container.
    pub const NODE: &str = "node";

    pub fn check(&self) -> Result<()> {
        for (field, map) in [("labels", &self.labels), ("annotations", &self.annotations)] {
            let is_reserved = |key: &&String| {
                key.starts_with(RESERVED_PREFIX) || RESERVED_LABELS.contains(&key.as_str())
            };
            if let Some(key) = map.keys().find(is_reserved) {
                bail!("spec.pod.{field}: the operator manages '{key}'; remove it");
            }
        }
        if let Some(affinity) = &self.affinity {
            read::<Affinity>("spec.pod.affinity", affinity)?;
        }
        for (index, toleration) in self.tolerations.iter().enumerate() {
            read::<Toleration>(&format!("spec.pod.tolerations[{index}]"), toleration)?;
        }
        let mut names = BTreeSet::from([PodSettings::NODE.to_owned()]);
        for (index, sidecar) in self.sidecars.iter().enumerate() {
            let path = format!("spec.pod.sidecars[{index}]");
            let Container { name, image, .. } = read(&path, sidecar)?;
            ensure!(!name.is_empty() && image.is_some(), "{path}: needs a name and an image");
            ensure!(names.insert(name.clone()), "{path}: another container is named '{name}'");
        }
        Ok(())
    }
}

/// These types pass over fields that they do not know, which would hide a misspelling.
pub fn read<T: Serialize + DeserializeOwned>(path: &str, written: &Value) -> Result<T> {
    let typed = T::deserialize(written).with_context(|| path.to_owned())?;
    if let Some(field) = dropped(written, &serde_json::to_value(&typed)?) {
        bail!("{path}{field}: unknown field");
    }
    Ok(typed)
}

/// The path of a field that was written and is not kept.
fn dropped(written: &Value, kept: &Value) -> Option<String> {
    match written {
        Value::Null => None,
        _ if kept.is_null() => Some(String::new()),
        Value::Object(fields) => (fields.iter())
            .find_map(|(name, value)| Some(format!(".{name}{}", dropped(value, &kept[name])?))),
        Value::Array(items) => (items.iter().enumerate())
            .find_map(|(index, item)| Some(format!("[{index}]{}", dropped(item, &kept[index])?))),
        _ => None,
    }
}

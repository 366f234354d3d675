//! What both controllers need of the API: its errors, its scopes, a cluster's status, and Events.

use anyhow::{Context, Result, anyhow};
use k8s_openapi::NamespaceResourceScope;
use k8s_openapi::api::core::v1::ObjectReference;
use kube::api::{ApiResource, DynamicObject};
use kube::runtime::events::{Event, EventType};
use kube::{Api, Client, Resource};

use super::Operator;
use crate::resource::{RedisCluster, Status};

const LONGEST_NOTE: usize = 1024;

/// The API server's own sentence, without the dump that kube appends.
pub fn brief(error: kube::Error) -> anyhow::Error {
    match error {
        kube::Error::Api(status) => anyhow!("{}", status.message),
        other => anyhow!("{other}"),
    }
}

/// One namespace, or all.
pub fn within<K>(client: &Client, scope: &Option<String>) -> Api<K>
where
    K: Resource<Scope = NamespaceResourceScope, DynamicType = ()>,
{
    match scope {
        Some(namespace) => Api::namespaced(client.clone(), namespace),
        None => Api::all(client.clone()),
    }
}

/// A namespace's RedisClusters without their type, so that one with a malformed spec can be read.
pub fn clusters(client: &Client, namespace: &str) -> Api<DynamicObject> {
    Api::namespaced_with(client.clone(), namespace, &ApiResource::erase::<RedisCluster>(&()))
}

pub fn status_of(cluster: &DynamicObject) -> Result<Status> {
    let status: Option<Status> =
        serde_json::from_value(cluster.data["status"].clone()).context("the cluster's status")?;
    Ok(status.unwrap_or_default())
}

pub struct News<'a> {
    pub is_warning: bool,
    pub reason: &'a str,
    pub message: &'a str,
    /// The recorder folds Events of one action into a series that keeps only the first message.
    pub action: &'a str,
}

pub async fn publish(operator: &Operator, news: News<'_>, about: &ObjectReference) -> Result<()> {
    let event = Event {
        type_: if news.is_warning { EventType::Warning } else { EventType::Normal },
        reason: news.reason.into(),
        note: Some(news.message[..news.message.floor_char_boundary(LONGEST_NOTE)].into()),
        action: news.action[..news.action.floor_char_boundary(128)].into(),
        secondary: None,
    };
    operator.recorder.publish(&event, about).await.map_err(brief)
}

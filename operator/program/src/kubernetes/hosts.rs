//! The hosts that are cordoned, listed once for all clusters.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use k8s_openapi::api::core::v1::Node;
use kube::api::{ListParams, PartialObjectMeta};
use kube::{Api, Client, ResourceExt};
use tokio::sync::Mutex;
use tokio::time::timeout;

use super::api::brief;

const FRESH_FOR: Duration = Duration::from_secs(1);
const DEADLINE: Duration = Duration::from_secs(5);

type Names = Arc<BTreeSet<String>>;

pub struct Hosts {
    api: Api<PartialObjectMeta<Node>>,
    cordoned: Mutex<Option<(Instant, Names)>>,
}

impl Hosts {
    pub fn new(client: Client) -> Hosts {
        Hosts { api: Api::all(client), cordoned: Mutex::default() }
    }

    /// Gives none if they cannot be listed, because repairs can do without.
    pub async fn cordoned(&self) -> Names {
        let mut known = self.cordoned.lock().await;
        if let Some((_, names)) = known.as_ref().filter(|(when, _)| when.elapsed() < FRESH_FOR) {
            return Arc::clone(names);
        }
        let names = Arc::new(self.list().await.unwrap_or_else(|error| {
            tracing::warn!("cannot list the cordoned hosts: {error:#}");
            BTreeSet::new()
        }));
        *known = Some((Instant::now(), Arc::clone(&names)));
        names
    }

    async fn list(&self) -> anyhow::Result<BTreeSet<String>> {
        // The API server's cache is fresh enough, and few hosts match.
        let cordoned = ListParams::default().fields("spec.unschedulable=true").match_any();
        let hosts = timeout(DEADLINE, self.api.list(&cordoned)).await;
        let hosts = hosts.context("the call timed out")?.map_err(brief)?;
        Ok(hosts.iter().map(ResourceExt::name_any).collect())
    }
}

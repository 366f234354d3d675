//! Leader election: of several operators, only the holder of a Lease acts.
//!
//! Every write carries the version that was read, so two cannot both take it. Its age is measured by
//! each operator's own clock, from when that one saw it change, so clocks need not agree.

use std::time::Duration;

use anyhow::{Result, anyhow};
use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use kube::api::PostParams;
use kube::{Api, Client};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::api::brief;
use crate::token::random_token;

/// How long the others wait for a holder that is silent.
const TERM: Duration = Duration::from_secs(30);
/// How long a holder acts without a renewal. The rest of the term is for its calls to end.
const TENURE: Duration = Duration::from_secs(20);
const PERIOD: Duration = Duration::from_secs(3);
const DEADLINE: Duration = Duration::from_secs(5);

pub struct Election {
    api: Api<Lease>,
    name: String,
    identity: String,
    /// The version that was last seen, and since when.
    seen: (Option<String>, Instant),
    /// When the last claim that succeeded began.
    renewed: Instant,
}

impl Election {
    /// The Lease is in the operator's own namespace.
    pub fn new(client: Client, name: &str) -> Result<Election> {
        let host = std::env::var("HOSTNAME").unwrap_or_default();
        Ok(Election {
            api: Api::default_namespaced(client),
            name: name.into(),
            identity: format!("{host}_{}", random_token()?),
            seen: (None, Instant::now()),
            renewed: Instant::now(),
        })
    }

    pub async fn win(&mut self) {
        tracing::info!(lease = self.name, "waiting for the Lease");
        while self.try_claim().await != Some(true) {
            sleep(PERIOD).await;
        }
    }

    /// Returns only when the operator must stop acting.
    pub async fn hold(&mut self) -> anyhow::Error {
        loop {
            let end = self.renewed + TENURE;
            let renewal = async {
                sleep(PERIOD).await;
                self.try_claim().await
            };
            if let Ok(Some(false)) | Err(_) = timeout_at(end, renewal).await {
                return anyhow!(
                    "the Lease {} could not be renewed, so another operator may act",
                    self.name
                );
            }
        }
    }

    /// Spares the next operator the wait. If it fails, the term runs out.
    pub async fn resign(&self) {
        let release = async {
            let mut lease = self.api.get(&self.name).await?;
            let holder = &mut lease.spec.get_or_insert_default().holder_identity;
            if holder.take_if(|holder| *holder == self.identity).is_some() {
                self.api.replace(&self.name, &PostParams::default(), &lease).await?;
            }
            kube::Result::<()>::Ok(())
        };
        let _ = timeout(DEADLINE, release).await;
    }

    /// Whether this operator holds the Lease, if that could be found out.
    async fn try_claim(&mut self) -> Option<bool> {
        let outcome = match timeout(DEADLINE, self.claim()).await {
            Ok(outcome) => outcome.map_err(brief),
            Err(_) => Err(anyhow!("the call timed out")),
        };
        outcome.inspect_err(|error| tracing::warn!("cannot claim the Lease: {error}")).ok()
    }

    async fn claim(&mut self) -> kube::Result<bool> {
        let started = Instant::now();
        let mut lease = self.api.get_opt(&self.name).await?.unwrap_or_default();
        if lease.metadata.resource_version != self.seen.0 {
            self.seen = (lease.metadata.resource_version.clone(), Instant::now());
        }
        let holder = lease.spec.take().and_then(|spec| spec.holder_identity);
        if holder.is_some_and(|holder| holder != self.identity) && self.seen.1.elapsed() < TERM {
            return Ok(false);
        }
        lease.spec = Some(LeaseSpec {
            holder_identity: Some(self.identity.clone()),
            lease_duration_seconds: Some(TERM.as_secs() as i32),
            renew_time: Some(MicroTime(Timestamp::now())),
            ..LeaseSpec::default()
        });
        match lease.metadata.name.replace(self.name.clone()) {
            Some(_) => self.api.replace(&self.name, &PostParams::default(), &lease).await?,
            None => self.api.create(&PostParams::default(), &lease).await?,
        };
        self.renewed = started;
        Ok(true)
    }
}

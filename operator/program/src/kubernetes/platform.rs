//! Kubernetes as a platform: every call to the API that a pass makes.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use k8s_openapi::api::core::v1::{PersistentVolumeClaim, Pod};
use k8s_openapi::api::policy::v1::PodDisruptionBudget;
use kube::api::{ApiResource, DynamicObject, Patch, PatchParams, PostParams};
use kube::{Api, Resource, ResourceExt};
use serde_json::json;
use slotwise_planner::{MemberId, Mode, Process, Record, Role, ShardId, Verdict, Volume};

use super::api::{News, brief, publish};
use super::credentials::{Credentials, Members};
use super::objects::Objects;
use super::owner::{Owner, ROLE_LABEL, SHARD_LABEL, role_label};
use super::pod::{self, CLIENT_PORT, Template};
use super::{Operator, backup, budget, claim, network_policy, services};
use crate::cluster::Cluster;
use crate::node::{Held, Target};
use crate::reconcile::{Platform, Sighting, Sightings, Transfer};
use crate::resource::{Location, RESTART_ANNOTATION, RedisCluster, Status, Storage};

pub struct Kubernetes<'a> {
    operator: &'a Operator,
    clusters: Api<DynamicObject>,
    resource: DynamicObject,
    owner: Owner,
    objects: Objects<'a>,
    credentials: Option<Credentials>,
    /// As the survey found them. After it, pods have only their metadata.
    pods: BTreeMap<MemberId, Pod>,
    claims: BTreeMap<MemberId, PersistentVolumeClaim>,
}

impl<'a> Kubernetes<'a> {
    pub fn new(
        operator: &'a Operator,
        clusters: Api<DynamicObject>,
        resource: DynamicObject,
    ) -> Self {
        let owner = Owner {
            namespace: resource.namespace().unwrap_or_default(),
            name: resource.name_any(),
            uid: resource.uid().unwrap_or_default(),
        };
        Kubernetes {
            operator,
            clusters,
            resource,
            objects: Objects { operator, owner: owner.clone() },
            credentials: None,
            owner,
            pods: BTreeMap::new(),
            claims: BTreeMap::new(),
        }
    }

    async fn keep_services(&self) -> Result<()> {
        for wanted in services::build(&self.owner) {
            let name = wanted.name_any();
            let service = match self.objects.get(&name).await? {
                Some(service) => service,
                None => self.objects.create(&wanted).await?,
            };
            ensure!(
                self.objects.owns_or_adopts(&service).await?,
                "the Service {name} belongs to something else; remove it, or give the cluster another name"
            );
        }
        Ok(())
    }

    async fn keep_claims(&self, storage: &Storage, record: &Record) -> Result<()> {
        for (&member, place) in &record.members {
            let Some(claim) = self.claims.get(&member) else {
                // Its pod was made while an earlier claim was being deleted.
                if place.stays() && self.pods.contains_key(&member) {
                    self.objects.create(&claim::build(&self.owner, storage, member)).await?;
                }
                continue;
            };
            ensure!(
                !self.owner.predecessor_owns(&claim.metadata),
                "the volume {} of an earlier cluster has yet to be deleted",
                claim.name_any()
            );
            let owners = claim::owners(&self.owner, storage, claim);
            if owners != claim.owner_references() {
                self.objects.patch_metadata(claim, json!({"ownerReferences": owners})).await?;
            }
        }
        Ok(())
    }

    async fn grow_claims(&self, storage: &Storage, how: PatchParams) -> Result<()> {
        for claim in self.claims.values() {
            let Some(growth) = claim::growth(storage, claim) else { continue };
            let (api, name) = (self.objects.api::<PersistentVolumeClaim>(), claim.name_any());
            let outcome = api.patch(&name, &how, &Patch::Merge(growth)).await.map_err(brief);
            outcome
                .with_context(|| format!("the volume {name} cannot grow to {}", storage.size))?;
        }
        Ok(())
    }

    /// A budget of the same name that the user made is left as it is.
    async fn keep_budget(&self, cluster: &Cluster, record: &Record) -> Result<()> {
        let is_up = |member| self.pods.get(&member).is_some_and(|pod| pod::address(pod).is_ok());
        let wanted =
            budget::build(&self.owner, budget::least_available(&cluster.goal, record, is_up));
        let least = |one: &PodDisruptionBudget| one.spec.as_ref()?.min_available.clone();
        match self.objects.get::<PodDisruptionBudget>(&self.owner.name).await? {
            None if cluster.has_budget => self.objects.create(&wanted).await.map(drop),
            Some(found) if self.objects.owns_or_adopts(&found).await? => {
                if !cluster.has_budget {
                    return self.objects.delete(&found).await;
                }
                if least(&found) != least(&wanted) {
                    let patch = Patch::Merge(json!({"spec": wanted.spec}));
                    let api = self.objects.api::<PodDisruptionBudget>();
                    api.patch(&self.owner.name, &PatchParams::default(), &patch)
                        .await
                        .map_err(brief)?;
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// For what repairs can do without.
    fn or_warn<T: Default>(&self, what: &str, outcome: Result<T>) -> T {
        outcome.unwrap_or_else(|error| {
            let Owner { namespace, name, .. } = &self.owner;
            tracing::warn!(namespace, cluster = name, "cannot {what}: {error:#}");
            T::default()
        })
    }

    fn template<'b>(&'b self, cluster: &'b Cluster) -> Template<'b> {
        let restart = self.resource.annotations().get(RESTART_ANNOTATION);
        Template { owner: &self.owner, cluster, options: &self.operator.options, restart }
    }
}

impl Platform for Kubernetes<'_> {
    const IS_ALWAYS_DURABLE: bool = false;

    fn name(&self) -> &str {
        &self.owner.name
    }

    async fn check_growth(&mut self, storage: &Storage) -> Result<()> {
        self.claims = self.objects.list_by_member().await?;
        self.grow_claims(storage, PatchParams::default().dry_run()).await
    }

    async fn survey(&mut self, cluster: &Cluster, record: &Record) -> Result<Sightings> {
        self.pods = self.objects.list_by_member().await?;
        if cluster.storage.is_some() {
            self.claims = self.objects.list_by_member().await?;
        }
        let is_paused = cluster.goal.mode == Mode::Paused;
        let credentials = if is_paused {
            Credentials::read(&self.objects, cluster).await?
        } else {
            self.keep_services().await?;
            let is_up = |pod: &Pod| self.owner.owns(&pod.metadata) && pod::address(pod).is_ok();
            let members = Members {
                any_has_pod: !self.pods.is_empty(),
                any_runs: self.pods.values().any(is_up),
            };
            let credentials = Credentials::keep(&self.objects, cluster, members).await?;
            let policy = network_policy::keep(&self.objects, cluster).await;
            self.or_warn("keep the NetworkPolicy", policy);
            if let Some(storage) = &cluster.storage {
                self.keep_claims(storage, record).await?;
                let growth = self.grow_claims(storage, PatchParams::default()).await;
                self.or_warn("grow the volumes", growth);
            }
            self.or_warn("keep the disruption budget", self.keep_budget(cluster, record).await);
            credentials
        };

        let cordoned = self.operator.hosts.cordoned().await;
        let mut sightings = BTreeMap::new();
        for (&member, pod) in &self.pods {
            let is_ours = self.owner.owns(&pod.metadata)
                || !is_paused && self.objects.adopt_if_orphaned(pod).await?;
            let address = if is_ours { pod::address(pod) } else { Err(Process::Stopping) };
            let target = address.map(|ip| Target {
                address: (ip, CLIENT_PORT).into(),
                identity: self.owner.identity(),
                hostname: self.owner.hostname(member),
                access: credentials.access.clone(),
            });
            let host = pod.spec.as_ref().and_then(|spec| spec.node_name.clone());
            let is_cordoned = host.as_ref().is_some_and(|host| cordoned.contains(host));
            let is_outdated = self.template(cluster).is_outdated(member, pod);
            let zone = pod.labels().get(pod::ZONE_TOPOLOGY).cloned();
            let (started_with, is_stranded) = (pod::started_with(pod), pod::is_stranded(pod));
            sightings.insert(
                member,
                Sighting {
                    target,
                    host,
                    zone,
                    is_cordoned,
                    is_stranded,
                    is_outdated,
                    started_with,
                },
            );
        }
        // They are most of a pass's memory, and it may now wait for members that hang.
        self.pods.values_mut().for_each(|pod| (pod.spec, pod.status) = (None, None));
        let volumes = self.claims.iter().map(|(&member, claim)| {
            let is_going = claim.metadata.deletion_timestamp.is_some();
            (member, if is_going { Volume::Deleting } else { Volume::Kept })
        });
        let flags = self.template(cluster).flags();
        let (volumes, secrets) = (volumes.collect(), credentials.secrets.clone());
        self.credentials = Some(credentials).filter(|_| !is_paused);
        Ok(Sightings { members: sightings, volumes, flags, secrets })
    }

    async fn follow_credentials(
        &mut self,
        held: &BTreeMap<MemberId, Held>,
    ) -> Result<Option<Verdict>> {
        let Some(credentials) = self.credentials.take() else { return Ok(None) };
        credentials.follow(&self.objects, &self.pods, held).await
    }

    async fn start(&mut self, cluster: &Cluster, member: MemberId, shard: ShardId) -> Result<()> {
        match (&cluster.storage, self.claims.get(&member)) {
            (Some(storage), None) => {
                _ = self.objects.create(&claim::build(&self.owner, storage, member)).await?
            }
            (_, Some(claim)) => ensure!(
                !self.owner.predecessor_owns(&claim.metadata),
                "its volume belongs to an earlier cluster and has yet to be deleted"
            ),
            (None, None) => {}
        }
        let mut pod = self.template(cluster).build(member, shard);
        pod.annotations_mut().extend(self.credentials.iter().map(Credentials::annotation));
        self.objects.create(&pod).await.map(drop)
    }

    async fn stop(&mut self, member: MemberId) -> Result<()> {
        self.objects.delete(self.pods.get(&member).context("it has no pod")?).await
    }

    async fn delete_volume(&mut self, member: MemberId) -> Result<()> {
        self.objects.delete(self.claims.get(&member).context("it has no volume")?).await
    }

    async fn label(&mut self, member: MemberId, shard: ShardId, role: Role) -> Result<()> {
        let Some(pod) = self.pods.get(&member) else { return Ok(()) };
        let labels = BTreeMap::from([
            (SHARD_LABEL, shard.to_string()),
            (ROLE_LABEL, role_label(role).into()),
        ]);
        if labels.iter().all(|(&name, value)| pod.labels().get(name) == Some(value)) {
            return Ok(());
        }
        self.objects.patch_metadata(pod, json!({"labels": labels})).await?;
        if role == Role::Primary
            && pod.labels().get(ROLE_LABEL).is_some_and(|old| old != role_label(role))
        {
            let message = format!("{} is now the primary of shard {shard}", pod.name_any());
            self.announce(false, "NewPrimary", &message).await;
        }
        Ok(())
    }

    async fn restore(
        &mut self,
        cluster: &Cluster,
        source: &Location,
        may_start: bool,
    ) -> Result<Option<Transfer>> {
        backup::restore::follow(self.operator, &self.owner, cluster, source, may_start).await
    }

    async fn cancel_restore(&mut self) -> Result<()> {
        backup::restore::cancel(self.operator, &self.owner).await
    }

    async fn keep_schedule(&mut self, cluster: &Cluster, status: &mut Status) {
        let outcome = backup::schedule::keep(self.operator, &self.owner, cluster, status).await;
        self.or_warn("begin a scheduled backup", outcome);
    }

    async fn save(&mut self, status: &Status) -> Result<()> {
        // The resource carries the version that it was read at.
        self.resource.data["status"] = serde_json::to_value(status)?;
        let saved = self
            .clusters
            .replace_status(&self.owner.name, &PostParams::default(), &self.resource)
            .await;
        self.resource = saved.map_err(brief)?;
        Ok(())
    }

    async fn announce(&mut self, is_warning: bool, reason: &str, message: &str) {
        let Owner { namespace, name, .. } = &self.owner;
        tracing::info!(namespace, cluster = name, reason, "{message}");
        let news = News { is_warning, reason, message, action: message };
        let regarding = self.resource.object_ref(&ApiResource::erase::<RedisCluster>(&()));
        if let Err(error) = publish(self.operator, news, &regarding).await {
            tracing::warn!(namespace, cluster = name, "cannot publish an Event: {error}");
        }
    }
}

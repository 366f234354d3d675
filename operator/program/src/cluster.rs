//! A spec that has been checked. Platforms build everything from this and never from the spec.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use anyhow::{Context, Result, anyhow, ensure};
use slotwise_planner::{Goal, Mode};
use slotwise_settings::Settings;

use crate::directives::{self, Flags};
use crate::resource::{
    Amounts, FIXED, NetworkPolicy, PodSettings, Quantity, Spec, Storage, Tls, User,
};

const MEBIBYTE: f64 = (1 << 20) as f64;
const LEAST_MEMORY: f64 = 32.0 * MEBIBYTE;

/// Quantities by the name of their resource.
pub type Quantities = BTreeMap<&'static str, Quantity>;

#[derive(Debug)]
pub struct Cluster {
    pub goal: Goal,
    pub image: Option<String>,
    pub requests: Quantities,
    pub limits: Quantities,
    pub storage: Option<Storage>,
    pub pod: PodSettings,
    pub has_budget: bool,
    pub tls: Option<Tls>,
    pub users: Vec<User>,
    pub requires_password: bool,
    /// In seconds.
    pub password_overlap: u32,
    pub network_policy: Option<NetworkPolicy>,
    /// What every member is given, besides what its platform adds.
    pub flags: Flags,
    /// What those flags amount to.
    pub settings: Settings,
}

impl Cluster {
    /// `accepted` is the spec in force, if there is one. Every error starts with the field's path.
    pub fn new(spec: &Spec, accepted: Option<&Spec>) -> Result<Cluster> {
        let mut goal = Goal {
            shards: count("shards", spec.shards, 1..=1000)?,
            replicas_per_shard: count("replicasPerShard", spec.replicas_per_shard, 0..=10)?,
            spare_replicas: count("spareReplicas", spec.spare_replicas, 0..=100)?,
            is_durable: spec.storage.is_some(),
            reopens_lost_slots: spec.reopen_lost_slots.unwrap_or(spec.storage.is_none()),
            patience: 0,
            mode: match (spec.paused, spec.hibernated) {
                (Some(true), _) => Mode::Paused,
                (_, Some(true)) => Mode::Hibernated,
                _ => Mode::Running,
            },
        };
        if let Some(accepted) = accepted {
            check_change(accepted, spec)?;
        }
        if let Some(image) = &spec.image {
            ensure!(
                !image.is_empty() && !image.contains(char::is_whitespace),
                "spec.image: '{image}' is not the name of an image"
            );
        }
        if let Some(Storage { size, .. }) = &spec.storage {
            ensure!(
                amount("storage.size", size)? >= MEBIBYTE,
                "spec.storage.size: {size} is less than 1Mi"
            );
        }

        let pod = spec.pod.clone().unwrap_or_default();
        pod.check()?;
        spec.check_backups()?;
        User::check_all(&spec.users)?;
        spec.network_policy.iter().try_for_each(NetworkPolicy::check)?;
        let overlap = spec.password_overlap_seconds.unwrap_or(600);

        let resources = spec.resources.clone().unwrap_or_default();
        let requests = quantities("requests", resources.requests)?;
        let limits = quantities("limits", resources.limits)?;
        for (name, request) in &requests {
            if let Some(limit) = limits.get(name) {
                ensure!(
                    request.amount() <= limit.amount(),
                    "spec.resources.requests.{name}: {request} is more than the limit, {limit}"
                );
            }
        }
        let memory = limits.get("memory").and_then(Quantity::amount);
        ensure!(
            memory.is_none_or(|memory| memory >= LEAST_MEMORY),
            "spec.resources.limits.memory: {} is less than the 32Mi that a node needs",
            limits["memory"]
        );

        let (flags, settings) =
            directives::resolve(&spec.config, memory.map(|bytes| bytes as u64), goal.is_durable)?;
        goal.patience = settings.cluster_node_timeout.div_ceil(1000);
        if spec.hibernated == Some(true) {
            // The members that are to be stopped still run with the spec in force.
            ensure!(
                [spec].into_iter().chain(accepted).all(saves_data),
                "spec.hibernated: the data would be lost; it takes storage, with appendonly or save \
                 already in force"
            );
        }
        Ok(Cluster {
            goal,
            image: spec.image.clone(),
            requests,
            limits,
            storage: spec.storage.clone(),
            pod,
            has_budget: spec.disruption_budget.unwrap_or(true),
            tls: spec.tls.clone(),
            users: spec.users.clone(),
            requires_password: spec.require_password.unwrap_or(true),
            password_overlap: count("passwordOverlapSeconds", overlap, 0..=2_592_000)?,
            network_policy: spec.network_policy.clone(),
            flags,
            settings,
        })
    }

    /// The Secret with the certificates of the cluster `name`, if it uses TLS.
    pub fn tls_secret(&self, name: &str) -> Option<String> {
        Some(self.tls.as_ref()?.secret_name.clone().unwrap_or_else(|| format!("{name}-tls")))
    }
}

fn saves_data(spec: &Spec) -> bool {
    spec.storage.is_some()
        && directives::resolve(&spec.config, None, true)
            .is_ok_and(|(_, settings)| settings.appendonly || !settings.save.is_empty())
}

/// The name goes into those of Services and hosts, which may have 63 characters.
pub fn check_name(name: &str) -> Result<()> {
    let is_valid = name.len() <= 50
        && name.starts_with(|first: char| first.is_ascii_lowercase())
        && !name.ends_with('-')
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'));
    ensure!(
        is_valid,
        "metadata.name: '{name}' must start with a letter and have at most 50 lower-case letters, digits and hyphens"
    );
    Ok(())
}

fn count(field: &str, value: i32, range: RangeInclusive<u32>) -> Result<u32> {
    let count = u32::try_from(value).ok().filter(|count| range.contains(count));
    count.ok_or_else(|| {
        anyhow!("spec.{field}: must be between {} and {}, not {value}", range.start(), range.end())
    })
}

fn amount(field: &str, quantity: &Quantity) -> Result<f64> {
    quantity.amount().with_context(|| {
        format!("spec.{field}: '{quantity}' is not a quantity, such as 512Mi, 2Gi or 500m")
    })
}

fn quantities(field: &str, amounts: Option<Amounts>) -> Result<Quantities> {
    let Amounts { cpu, memory, ephemeral_storage } = amounts.unwrap_or_default();
    [("cpu", cpu), ("memory", memory), ("ephemeral-storage", ephemeral_storage)]
        .into_iter()
        .filter_map(|(name, quantity)| Some((name, quantity?)))
        .map(|(name, quantity)| {
            amount(&format!("resources.{field}.{name}"), &quantity).map(|_| (name, quantity))
        })
        .collect()
}

/// The schema has no rule for the size, because a growth that was refused has to be taken back.
fn check_change(old: &Spec, new: &Spec) -> Result<()> {
    let class = |spec: &Spec| spec.storage.clone().map(|storage| storage.storage_class_name);
    ensure!(class(old) == class(new), "spec.storage: its presence and class {FIXED}");
    if let Some((Storage { size: old, .. }, Storage { size: new, .. })) =
        old.storage.as_ref().zip(new.storage.as_ref())
    {
        ensure!(
            Some(amount("storage.size", new)?) >= old.amount(),
            "spec.storage.size: volumes cannot shrink from {old} to {new}"
        );
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spec(yaml: &str) -> Spec {
        serde_saphyr::from_str(yaml).unwrap()
    }

    #[test]
    fn defaults_follow_the_storage_and_the_memory_limit() {
        let cache = Cluster::new(&spec("shards: 3"), None).unwrap();
        assert!(cache.goal.reopens_lost_slots && !cache.settings.appendonly);
        assert_eq!((cache.goal.replicas_per_shard, cache.settings.maxmemory), (1, 0));

        let durable = spec("{shards: 3, storage: {size: 1Gi}, resources: {limits: {memory: 1Gi}}}");
        let durable = Cluster::new(&durable, None).unwrap();
        assert!(!durable.goal.reopens_lost_slots && durable.settings.appendonly);
        assert_eq!(durable.settings.maxmemory, 768 << 20);
    }

    #[test]
    fn a_cluster_that_would_lose_its_data_does_not_hibernate() {
        let stored = |rest| spec(&format!("{{shards: 1, storage: {{size: 1Gi}}, {rest}}}"));
        let (asleep, unsaved) = (stored("hibernated: true"), "config: {appendonly: no, save: ''}");
        assert_eq!(Cluster::new(&asleep, None).unwrap().goal.mode, Mode::Hibernated);
        for (new, old) in [
            (spec("{shards: 1, hibernated: true}"), None),
            (stored("hibernated: true, config: {appendonly: no, save: ''}"), None),
            (asleep, Some(stored(unsaved))),
        ] {
            let error = Cluster::new(&new, old.as_ref()).unwrap_err();
            assert!(error.to_string().starts_with("spec.hibernated:"), "{error}");
        }
    }

    #[test]
    fn volumes_may_grow_and_not_shrink() {
        let sized = |size| spec(&format!("{{shards: 1, storage: {{size: {size}}}}}"));
        let change = |size| Cluster::new(&sized(size), Some(&sized("1Gi")));
        assert!(change("1024Mi").is_ok() && change("2Gi").is_ok());
        let error = change("1G").unwrap_err().to_string();
        assert_eq!(error, "spec.storage.size: volumes cannot shrink from 1Gi to 1G");
    }

    #[test]
    fn only_changes_that_can_be_carried_out_are_accepted() {
        let change = |yaml| {
            Cluster::new(&spec(yaml), Some(&spec("shards: 3"))).map_err(|error| error.to_string())
        };
        assert!(change("{shards: 3, config: {timeout: 5}}").is_ok());
        assert!(change("{shards: 4, replicasPerShard: 2, spareReplicas: 1}").is_ok());
        assert!(
            change("{shards: 3, storage: {size: 1Gi}}").unwrap_err().starts_with("spec.storage:")
        );
    }
}

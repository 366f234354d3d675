//! Says what the loss of one member, host or zone would do to a cluster that is whole.

use std::collections::{BTreeMap, BTreeSet};

use crate::Member;
use crate::survey::{Live, Survey};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Risk {
    pub reason: &'static str,
    pub message: String,
}

/// The gravest first, and one of each kind.
pub(crate) fn assess(survey: &Survey) -> Vec<Risk> {
    let host: Domain = |member| member.host.as_deref();
    let zones: BTreeSet<_> =
        survey.world.members.values().filter_map(|one| one.zone.as_ref()).collect();
    // To run in one zone is a choice, and no placement can mend it.
    let zone: Domain = if zones.len() > 1 { |member| member.zone.as_deref() } else { |_| None };
    let alone = survey.owners().find(|owner| survey.in_shard(owner.shard).count() == 1);
    let is_small = survey.owners().count() < 3;
    [
        ("NoReplica", alone.map(|owner| format!("shard {} has no replica", owner.shard))),
        ("ShardOnOneHost", whole_shard(survey, "on the host", host)),
        ("ShardInOneZone", whole_shard(survey, "in the zone", zone)),
        (
            "TooFewShards",
            is_small.then(|| "with fewer than three shards, a failover needs the operator".into()),
        ),
        ("MajorityOnOneHost", majority(survey, "host", host).filter(|_| !is_small)),
        ("MajorityInOneZone", majority(survey, "zone", zone).filter(|_| !is_small)),
    ]
    .into_iter()
    .filter_map(|(reason, message)| Some(Risk { reason, message: message? }))
    .collect()
}

type Domain = fn(&Member) -> Option<&str>;

fn whole_shard(survey: &Survey, place: &str, domain: Domain) -> Option<String> {
    let domain = |live: Live| domain(&survey.world.members[&live.member]);
    survey.owners().find_map(|owner| {
        let (name, members) = (domain(owner)?, || survey.in_shard(owner.shard));
        (members().count() > 1 && members().all(|live| domain(live) == Some(name)))
            .then(|| format!("every copy of shard {} is {place} {name}", owner.shard))
    })
}

fn majority(survey: &Survey, kind: &str, domain: Domain) -> Option<String> {
    let mut counts = BTreeMap::new();
    let names = survey.owners().filter_map(|owner| domain(&survey.world.members[&owner.member]));
    names.for_each(|name| *counts.entry(name).or_insert(0) += 1);
    let total = survey.owners().count();
    let (name, count) = counts.into_iter().find(|&(_, count)| 2 * count >= total)?;
    Some(format!(
        "the {kind} {name} has {count} of the {total} primaries, so the rest could hold no election"
    ))
}

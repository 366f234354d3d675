//! Judges whether a cluster is whole, and says what it is waiting for if not.

use std::collections::BTreeMap;

use crate::membership::is_ghost;
use crate::survey::{Live, Survey};
use crate::{Goal, Process, Stage, View, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Creating,
    Ready,
    Updating,
    Recovering,
    /// Nothing more will happen until the user acts.
    Blocked,
}

/// Its text holds no counters or times, so that it stays the same while nothing happens.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Verdict {
    pub phase: Phase,
    /// Whether every member was seen to agree on a slot map that covers all slots.
    pub is_ready: bool,
    pub reason: &'static str,
    pub message: String,
}

impl Verdict {
    pub fn unready(phase: Phase, reason: &'static str, message: String) -> Verdict {
        Verdict { phase, is_ready: false, reason, message }
    }

    pub(crate) fn ready(phase: Phase, reason: &'static str, message: String) -> Verdict {
        Verdict { phase, is_ready: true, reason, message }
    }
}

fn waiting(survey: &Survey, reason: &'static str, message: String) -> Verdict {
    let phase = match survey.record.stage {
        Stage::Serving if survey.world.members.values().any(|member| member.is_outdated) => {
            Phase::Updating
        }
        Stage::Serving => Phase::Recovering,
        _ => Phase::Creating,
    };
    Verdict::unready(phase, reason, message)
}

/// Two members with one id make every other observation doubtful.
pub(crate) fn twins(world: &World) -> Option<Verdict> {
    let mut seen = BTreeMap::new();
    world.reports().find_map(|(member, report)| {
        let (first, second) = (
            seen.insert(&report.view.myself().id, member)?.name(&world.name),
            member.name(&world.name),
        );
        let message =
            format!("{first} and {second} have the same node id; remove the volume that is a copy");
        Some(Verdict::unready(Phase::Blocked, "DuplicateNode", message))
    })
}

pub(crate) fn missing_member(survey: &Survey) -> Option<Verdict> {
    survey.record.members.keys().find_map(|&id| {
        let state = match survey.world.members.get(&id).map(|member| &member.process) {
            Some(Process::Answering(_)) => return None,
            Some(Process::Waiting(why)) => format!("is not running: {why}"),
            Some(Process::Silent(why)) => format!("does not answer: {why}"),
            Some(Process::Stopping) => "is stopping".into(),
            Some(Process::Ended) | None => "is being started".into(),
        };
        Some(waiting(survey, "MemberMissing", format!("{} {state}", survey.name(id))))
    })
}

/// The first thing that keeps the cluster from being whole, given that every slot has an owner.
pub(crate) fn unsettled(survey: &Survey) -> Option<Verdict> {
    let first_of = |check: fn(&Survey, &Live) -> Option<Verdict>| {
        survey.live.iter().find_map(|live| check(survey, live))
    };
    missing_member(survey)
        .or_else(|| first_of(foreign_owner))
        .or_else(|| first_of(unattached))
        .or_else(|| first_of(disagreement))
        .or_else(|| first_of(not_serving))
}

fn foreign_owner(survey: &Survey, live: &Live) -> Option<Verdict> {
    let owner = live.report.view.nodes().find(|peer| {
        peer.has_slots() && !survey.is_member(&peer.id) && !survey.is_retired(&peer.id)
    })?;
    let message = format!(
        "the slots {} belong to the node {}, which is not a member; if the volumes are from an \
         earlier cluster, create the resource again with that cluster's shards and replicas",
        owner.slots(),
        owner.id
    );
    Some(Verdict::unready(Phase::Blocked, "ForeignOwner", message))
}

fn unattached(survey: &Survey, live: &Live) -> Option<Verdict> {
    if live.node.has_slots() {
        return None;
    }
    let name = survey.name(live.member);
    if live.node.primary.is_none() && live.report.keys > 0 {
        let message = format!(
            "{name} has keys but no slots, and would lose them as a replica; save them and empty it"
        );
        return Some(Verdict::unready(Phase::Blocked, "UnclaimedData", message));
    }
    let owner =
        survey.owner(live.shard).filter(|owner| live.node.primary.as_ref() == Some(&owner.node.id));
    match owner {
        None => Some(waiting(survey, "Joining", format!("{name} is joining shard {}", live.shard))),
        Some(_) if live.report.is_synced => None,
        Some(owner) => {
            let message = format!("{name} is copying the data of {}", survey.name(owner.member));
            Some(waiting(survey, "Syncing", message))
        }
    }
}

/// A view agrees if it shows every member as that member shows itself, and no one else with slots.
fn disagreement(survey: &Survey, live: &Live) -> Option<Verdict> {
    let view: &View = &live.report.view;
    let is_mistaken_about = |other: &&Live| {
        view.get(&other.node.id).is_none_or(|peer| {
            peer.is_unreachable
                || (&peer.primary, &peer.ranges) != (&other.node.primary, &other.node.ranges)
        })
    };
    let subject = match survey.live.iter().find(is_mistaken_about) {
        Some(other) => survey.name(other.member),
        None => {
            let ghost =
                view.nodes().find(|peer| survey.is_retired(&peer.id) || is_ghost(survey, peer))?;
            format!("the former node {}", ghost.id)
        }
    };
    let message = format!("{} has yet to hear the latest of {subject}", survey.name(live.member));
    Some(waiting(survey, "Converging", message))
}

fn not_serving(survey: &Survey, live: &Live) -> Option<Verdict> {
    let message = || format!("{} says that the cluster is down", survey.name(live.member));
    (!live.report.is_serving).then(|| waiting(survey, "Converging", message()))
}

pub(crate) fn settled(goal: &Goal, survey: &Survey) -> Verdict {
    let shards = survey.owners().count();
    if shards != goal.shards as usize {
        let message = format!(
            "the slots are spread over {shards} shards and the spec asks for {}; the operator does not \
             move slots",
            goal.shards
        );
        return Verdict::ready(Phase::Blocked, "ShardCountDiffers", message);
    }
    Verdict::ready(Phase::Ready, "Healthy", "every member agrees on the owner of every slot".into())
}

//! Judges whether a cluster is whole, and says what it is waiting for if not.

use std::collections::BTreeMap;

use crate::membership::is_ghost;
use crate::survey::{Live, Survey};
use crate::{Goal, MemberId, Peer, Process, Stage, Standing, World};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Creating,
    /// The planner never gives it: a new cluster is whole, and is being filled from a backup.
    Restoring,
    Ready,
    Updating,
    Scaling,
    Recovering,
    /// Nothing more will happen until the user acts.
    Blocked,
    Paused,
    Hibernated,
}

impl Phase {
    /// Whether the operator has nothing under way.
    pub fn is_idle(self) -> bool {
        matches!(self, Phase::Ready | Phase::Blocked | Phase::Paused | Phase::Hibernated)
    }
}

/// Its text holds no times, so that it stays the same while nothing happens.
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

pub(crate) fn waiting(survey: &Survey, reason: &'static str, message: String) -> Verdict {
    let mut places = survey.record.members.values();
    let is_scaling =
        survey.record.scaling.is_some() || places.any(|place| place.standing != Standing::Settled);
    Verdict::unready(phase(survey, is_scaling), reason, message)
}

fn phase(survey: &Survey, is_scaling: bool) -> Phase {
    match survey.record.stage {
        Stage::Serving if survey.world.members.values().any(|member| member.is_outdated) => {
            Phase::Updating
        }
        Stage::Serving if is_scaling => Phase::Scaling,
        Stage::Serving => Phase::Recovering,
        _ => Phase::Creating,
    }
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
    let mut places: Vec<_> = survey.record.staying().collect();
    places.sort_by_key(|(_, place)| place.standing == Standing::Joining);
    places.into_iter().find_map(|(id, place)| {
        let state = absence(survey.world, id)?;
        let phase = phase(survey, place.standing == Standing::Joining);
        Some(Verdict::unready(phase, "MemberMissing", format!("{} {state}", survey.name(id))))
    })
}

/// What to say of a member that gave no report.
pub(crate) fn absence(world: &World, member: MemberId) -> Option<String> {
    Some(match world.members.get(&member).map(|member| &member.process) {
        Some(Process::Answering(_)) => return None,
        Some(Process::Waiting(why)) => format!("is not running: {why}"),
        Some(Process::Silent(why)) => format!("does not answer: {why}"),
        Some(Process::Stopping) => "is stopping".into(),
        Some(Process::Ended) | None => "is being started".into(),
    })
}

/// The first thing that keeps the cluster from being whole, given that every slot has an owner.
pub(crate) fn unsettled(survey: &Survey) -> Option<Verdict> {
    let first_of = |check: fn(&Survey, &Live) -> Option<Verdict>| {
        survey.live.iter().find_map(|live| check(survey, live))
    };
    missing_member(survey)
        .or_else(|| foreign_owner(survey))
        .or_else(|| first_of(unattached))
        .or_else(|| disagreement(survey))
        .or_else(|| first_of(not_serving))
        .or_else(|| {
            let message = || "some slots are changing hands".into();
            (!survey.is_covered).then(|| waiting(survey, "Converging", message()))
        })
}

fn foreign_owner(survey: &Survey) -> Option<Verdict> {
    let owner = survey.peers().find(|peer| {
        peer.has_slots() && !survey.is_member(&peer.id) && !survey.is_retired(&peer.id)
    })?;
    let message = format!(
        "the slots {} belong to the node {}, which is not a member; move them to a member, or bring \
         back its volume and create the resource again",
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
    if live.report.has_own_keys() {
        let message = format!(
            "{name} has keys but no slots, and would lose them as a replica; save them and empty it"
        );
        // Keys outlast their slots by a moment.
        let is_draining = survey.record.draining.contains(&live.shard);
        let phase = if is_draining { Phase::Scaling } else { Phase::Blocked };
        return Some(Verdict::unready(phase, "UnclaimedData", message));
    }
    let followed = live.node.primary.as_ref().unwrap_or(&live.node.id);
    match survey.leader(live.shard).filter(|leader| leader.node.id == *followed) {
        None => Some(waiting(survey, "Joining", format!("{name} is joining shard {}", live.shard))),
        Some(leader) if live.report.is_synced || leader.member == live.member => None,
        Some(owner) => {
            let message = format!("{name} is copying the data of {}", survey.name(owner.member));
            Some(waiting(survey, "Syncing", message))
        }
    }
}

/// A view agrees if it shows every member as that member shows itself, and no one else with slots.
fn disagreement(survey: &Survey) -> Option<Verdict> {
    let shows = |peer: &Peer, live: &Live| {
        !peer.is_unreachable
            && (&peer.primary, &peer.ranges) == (&live.node.primary, &live.node.ranges)
    };
    let is_former = |peer: &&Peer| survey.is_retired(&peer.id) || is_ghost(survey, peer);
    let disputed: Vec<&Live> = (survey.live.iter())
        .filter(|live| !survey.hearsay.is_unanimous(&live.node.id, |peer| shows(peer, live)))
        .collect();
    let former: Vec<&Peer> = survey.peers().filter(is_former).collect();

    survey.live.iter().find_map(|live| {
        let line = |node: &Peer| live.report.view.get(&node.id);
        let subject = match disputed
            .iter()
            .find(|one| !line(one.node).is_some_and(|peer| shows(peer, one)))
        {
            Some(other) => survey.name(other.member),
            None => {
                let ghost = former.iter().copied().filter_map(line).find(is_former)?;
                format!("the former node {}", ghost.id)
            }
        };
        let name = survey.name(live.member);
        let message = format!("{name} has yet to hear the latest of {subject}");
        Some(waiting(survey, "Converging", message))
    })
}

fn not_serving(survey: &Survey, live: &Live) -> Option<Verdict> {
    let message = || format!("{} says that the cluster is down", survey.name(live.member));
    (!live.report.is_serving).then(|| waiting(survey, "Converging", message()))
}

pub(crate) fn settled(goal: &Goal, survey: &Survey) -> Verdict {
    let scaling = |reason, message| Verdict::unready(Phase::Scaling, reason, message);
    let members = &survey.record.members;
    if let Some((&member, _)) = members.iter().find(|(_, place)| !place.stays()) {
        return scaling("Leaving", format!("{} is leaving", survey.name(member)));
    }
    if (survey.owners().count(), members.len()) != (goal.shards as usize, goal.members() as usize) {
        return scaling("Resizing", "the cluster is about to change its size".into());
    }
    if survey.world.members.values().any(|member| member.is_outdated)
        && let Some((source, _)) = survey.world.exports().next()
    {
        let message = format!("the update waits for a move from {}", survey.name(source));
        return Verdict::unready(Phase::Updating, "MovingSlots", message);
    }
    Verdict::ready(Phase::Ready, "Healthy", "every member agrees on the owner of every slot".into())
}

//! Keeps every member running, known to the others and in its shard. Nothing here touches data.

use std::collections::BTreeSet;

use crate::survey::{Live, Survey};
use crate::{Command, NodeId, Peer, Place, Process, Step};

pub(crate) fn run_processes(survey: &Survey) -> Vec<Step> {
    let step = |(&id, place): (_, &Place)| {
        let Some(member) = survey.world.members.get(&id) else {
            // Until a leaving member is forgotten, a primary may be waiting for its copy.
            let is_known = || place.node.as_ref().is_some_and(|node| survey.is_remembered(node));
            return (place.stays() || is_known()).then_some(Step::Start(id));
        };
        match member.process {
            Process::Ended => Some(Step::Stop(id)),
            // It serves nobody, and the newer spec may be the cure.
            Process::Waiting(_) if member.is_outdated && place.stays() => Some(Step::Stop(id)),
            _ => None,
        }
    };
    survey.record.members.iter().filter_map(step).collect()
}

/// Meeting a known node again is also how its new address is learned.
pub(crate) fn introduce(survey: &Survey) -> Vec<Step> {
    // A blank node is in no view but its own, which spares a search of all the others.
    let knows = |one: &Live, other: &Live| {
        survey.hearsay.renown(&other.node.id) > 1 && one.report.view.get(&other.node.id).is_some()
    };
    let needs_meeting = |from: &Live, to: &Live, line: Option<&Peer>| {
        let (view, address) = (&from.report.view, to.report.address);
        if from.member == to.member || view.is_meeting(address) {
            return false;
        }
        match line {
            Some(peer) => peer.address != Some(address),
            // Between strangers, one MEET introduces both.
            None => from.member < to.member || knows(to, from),
        }
    };
    let is_known = |live: &Live| {
        survey.hearsay.is_unanimous(&live.node.id, |peer| peer.address == Some(live.report.address))
    };
    let mut unknown: Vec<&Live> = survey.live.iter().filter(|live| !is_known(live)).collect();
    unknown.sort_by_key(|live| &live.node.id);
    let meetings = |from: &Live| {
        let mut line_on = from.report.view.cursor();
        let mut others = unknown.clone();
        others.retain(|to| needs_meeting(from, to, line_on(&to.node.id)));
        others.sort_by_key(|to| to.member);
        let from = from.member;
        others.into_iter().map(move |to| Step::Tell(from, Command::Meet(to.report.address)))
    };
    let awaited = survey.owners().filter_map(|owner| find_leaver(survey, owner));
    survey.live.iter().flat_map(meetings).chain(awaited).collect()
}

/// A primary may wait for a leaving member, which nobody else is introduced to.
fn find_leaver(survey: &Survey, owner: Live) -> Option<Step> {
    let (view, node) = (&owner.report.view, owner.report.awaited.as_ref()?);
    let member =
        survey.member_with(node).filter(|member| !survey.record.members[member].stays())?;
    let address = survey.world.report(member)?.address;
    let is_lost = view.get(node)?.address != Some(address) && !view.is_meeting(address);
    is_lost.then_some(Step::Tell(owner.member, Command::Meet(address)))
}

pub(crate) fn attach_replicas(survey: &Survey) -> Vec<Step> {
    let attach = |live: &Live| {
        let leader = survey.leader(live.shard).filter(|leader| leader.member != live.member)?;
        let is_free = match &live.node.primary {
            None => {
                !live.node.has_slots()
                    && live.report.keys == 0
                    && live.report.view.open_slots().next().is_none()
            }
            Some(primary) if *primary == leader.node.id => false,
            // While its old primary still has slots anywhere, this may be their last copy.
            Some(primary) => {
                (survey.is_retired(primary) || survey.is_covered) && !survey.is_claimant(primary)
            }
        };
        let known = live.report.view.get(&leader.node.id)?;
        let is_acquainted = known.primary.is_none() && known.has_slots() == leader.node.has_slots();
        (is_free && is_acquainted)
            .then(|| Step::Tell(live.member, Command::Replicate(leader.node.id.clone())))
    };
    survey.live.iter().filter_map(attach).collect()
}

/// Whether a node is no member and nothing depends on it any more. A primary that is forgotten
/// before the election can never be voted out.
pub(crate) fn is_ghost(survey: &Survey, peer: &Peer) -> bool {
    // Until every member has answered once, an unknown id may be one of theirs.
    // Nothing says that a stranger is gone, and a waiting primary may need its copy.
    let is_stranger = || {
        !survey.is_member(&peer.id)
            && survey.all_answer()
            && survey.owners().all(|owner| owner.report.awaited.is_none())
    };
    (survey.is_retired(&peer.id) || peer.is_unreachable && is_stranger())
        // Once its slots are served again, its claim only keeps some views from saying so.
        && (!survey.is_claimant(&peer.id) || survey.is_covered && survey.is_retired(&peer.id))
        && survey.replicas_of(&peer.id).next().is_none()
}

pub(crate) fn forget_ghosts(survey: &Survey) -> Vec<Step> {
    let ghosts: BTreeSet<&NodeId> =
        survey.peers().filter(|peer| is_ghost(survey, peer)).map(|peer| &peer.id).collect();
    let lines = survey.live.iter().flat_map(|live| {
        let mut line_on = live.report.view.cursor();
        ghosts.iter().filter_map(move |ghost| Some((live, line_on(ghost)?)))
    });
    lines
        .filter(|(_, peer)| is_ghost(survey, peer))
        .map(|(live, peer)| Step::Tell(live.member, Command::Forget(peer.id.clone())))
        .collect()
}

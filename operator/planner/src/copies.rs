//! Which copy of a shard is the latest, and what happens while that may be one that is away.
//!
//! Offsets are compared only within a term. A member that does not answer is not thereby empty, so
//! its shard waits until it is back, or known to be gone, or given up by a person.

use crate::survey::{Live, Survey};
use crate::{
    Command, Goal, MemberId, Process, ShardId, Standing, Step, Verdict, health, succession,
};

/// The copies that no other is a term ahead of. One of an earlier release names no term, and has to
/// be taken at its offset, as Redis would.
pub(crate) fn latest<'a>(copies: impl Iterator<Item = Live<'a>>) -> Vec<Live<'a>> {
    let mut copies: Vec<Live> = copies.collect();
    let term = copies.iter().filter_map(|live| live.report.term).max();
    copies.retain(|live| live.report.term.is_none() || live.report.term == term);
    copies
}

pub(crate) fn freshest<'a>(
    survey: &Survey,
    copies: impl Iterator<Item = Live<'a>>,
) -> Option<Live<'a>> {
    latest(copies).into_iter().max_by_key(|live| {
        let is_settled = survey.record.members[&live.member].standing == Standing::Settled;
        (live.report.offset, is_settled, live.report.keys)
    })
}

/// Whether the shard's primary waits for a member. It names only one, and may need the others too.
pub(crate) fn is_waiting(survey: &Survey, shard: ShardId) -> bool {
    survey.in_shard(shard).any(|live| live.node.has_slots() && live.report.awaited.is_some())
}

/// Ends a primary's wait for a member that has nothing to come back with.
pub(crate) fn forget_lost(goal: &Goal, survey: &Survey) -> Vec<Step> {
    let forget = |owner: Live| {
        let node = owner.report.awaited.as_ref()?;
        let is_lost = is_gone(goal, survey, survey.member_with(node)?);
        is_lost.then(|| Step::Tell(owner.member, Command::Forget(node.clone())))
    };
    survey.owners().filter_map(forget).collect()
}

pub(crate) fn is_gone(goal: &Goal, survey: &Survey, member: MemberId) -> bool {
    let has_ended = match survey.world.members.get(&member).map(|member| &member.process) {
        None | Some(Process::Ended) => true,
        // Where there are no volumes, a process that has crashed starts again with its files.
        Some(Process::Waiting(_)) => goal.is_durable,
        Some(_) => false,
    };
    has_ended && !survey.world.volumes.contains_key(&member)
}

/// Gives `None` unless a shard is without service for want of a member's copy.
pub(crate) fn explain_wait(survey: &Survey) -> Option<Verdict> {
    let by_primary = survey.owners().find_map(|owner| {
        let node = owner.report.awaited.as_ref()?;
        Some((owner, survey.member_with(node).ok_or(node)))
    });
    let by_heir = || {
        let mut shards = survey.record.shards.keys().filter(|_| !survey.is_covered);
        shards.find_map(|&shard| {
            let heir = succession::heir(survey, shard)?;
            Some((heir, Ok(succession::may_have_more(survey, heir)?)))
        })
    };
    let (waiter, awaited) = by_primary.or_else(by_heir)?;
    let (name, advice) = match awaited {
        Ok(member) => {
            let name = survey.name(member);
            let advice = match health::absence(survey.world, member) {
                Some(state) => format!(
                    "{name} {state}; to give those writes up, delete its pod and its volume"
                ),
                None => "it is running, and the two must reach each other on port 16379".into(),
            };
            (name, advice)
        }
        Err(node) => {
            (format!("the node {node}"), "to give those writes up, CLUSTER FORGET it".into())
        }
    };
    let message = format!(
        "shard {} waits for {name}, which may have writes that {} lacks; {advice}",
        waiter.shard,
        survey.name(waiter.member)
    );
    Some(health::waiting(survey, "AwaitingCopy", message))
}

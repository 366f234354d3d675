//! Replaces members that run an earlier spec: one at a time, replicas first, and only while the
//! cluster is whole, so that a spec that cannot start stops at its first member.

use crate::survey::{Live, Survey};
use crate::{Command, Goal, Phase, Step, Verdict, copies};

/// Gives `None` if every member is up to date.
pub(crate) fn roll(goal: &Goal, survey: &Survey, steps: &mut Vec<Step>) -> Option<Verdict> {
    let is_outdated = |live: &&Live| survey.world.members[&live.member].is_outdated;
    let next = survey.live.iter().filter(is_outdated).min_by_key(|live| live.node.has_slots())?;
    let name = survey.name(next.member);

    // The primary of a shard that awaits its slots has nothing to hand over.
    let heirs = survey.replicas_of(&next.node.id).filter(|_| next.node.has_slots());
    let successor = copies::freshest(survey, heirs);
    steps.push(match successor {
        Some(successor) => Step::Tell(successor.member, Command::Failover),
        None if goal.is_durable || !next.node.has_slots() => Step::Stop(next.member),
        None => {
            let message = format!(
                "{name} has no replica and no volume, so updating it would lose its data; delete \
                 its pod to accept that, or undo the change"
            );
            return Some(Verdict::ready(Phase::Blocked, "UpdateWouldLoseData", message));
        }
    });
    Some(Verdict::unready(Phase::Updating, "Replacing", format!("bringing {name} up to date")))
}

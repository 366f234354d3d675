//! Stops a whole cluster and starts it again, with no acknowledged write lost.
//!
//! Replicas stop first, so that no primary hands over to one that is about to go. They miss the last
//! writes, so they start last, when no primary is suspected and none of them can be elected.

use crate::draft::Draft;
use crate::survey::{Live, Survey};
use crate::{
    Command, Phase, Process, Record, Role, Step, Verdict, World, follow, health, membership,
};

pub(crate) fn put_to_sleep(record: &Record, world: &World, draft: &mut Draft) -> Verdict {
    if world.members.is_empty() {
        let message = "no member runs, and the volumes are kept".into();
        return Verdict::unready(Phase::Hibernated, "Hibernated", message);
    }
    let stopping = |message: &str| Verdict::unready(Phase::Updating, "Hibernating", message.into());
    if world.exports().next().is_some() {
        world.exports().for_each(|(source, _)| draft.tell(source, Command::CancelMoves));
        return stopping("calling off the slot moves");
    }

    let mut seen = record.clone();
    let is_covered = follow::follow(&mut seen, world);
    let primaries = &mut draft.record.first_to_wake;
    for (member, role) in Survey::new(&seen, world, is_covered).roles() {
        match role {
            Role::Primary if record.members[&member].stays() => primaries.insert(member),
            _ => primaries.remove(&member),
        };
    }
    let has_replicas = world.members.keys().any(|member| !primaries.contains(member));
    let due = world.members.iter().filter(|(id, member)| {
        primaries.contains(id) != has_replicas && !matches!(member.process, Process::Stopping)
    });
    draft.steps.extend(due.map(|(&id, _)| Step::Stop(id)));
    stopping(if has_replicas { "stopping the replicas" } else { "stopping the primaries" })
}

/// Gives `None` once the replicas may start.
pub(crate) fn wake(record: &Record, world: &World, draft: &mut Draft) -> Option<Verdict> {
    if record.first_to_wake.is_empty() {
        return None;
    }
    let mut primaries = record.clone();
    primaries.members.retain(|member, _| record.first_to_wake.contains(member));
    let survey = Survey::new(&primaries, world, false);
    draft.steps.extend(membership::run_processes(&survey));
    draft.steps.extend(membership::introduce(&survey));

    let doubts = |one: &Live| {
        survey.live.iter().any(|other| {
            one.report.view.get(&other.node.id).is_none_or(|peer| {
                peer.is_unreachable
                    || one.member != other.member && peer.address != Some(other.report.address)
            })
        })
    };
    let message = match health::missing_member(&survey) {
        Some(missing) => format!("the primaries start first, and {}", missing.message),
        None if survey.live.iter().any(doubts) => "the primaries are finding each other".into(),
        None => return None,
    };
    Some(Verdict::unready(Phase::Updating, "Waking", message))
}

//! Finds an owner for slots whose primary is gone for good, where the bus cannot.

use std::collections::BTreeSet;

use slotwise_slot::SlotSet;

use crate::draft::Draft;
use crate::survey::{Live, Survey};
use crate::{Command, Goal, Peer, Phase, ShardId, Step, Verdict, copies, health};

/// How many times the patience an election is given. A replica may be unable to stand.
const ELECTION_ROUNDS: u64 = 3;

/// Gives `None` if no slot is without an owner that may still be alive.
pub(crate) fn recover(goal: &Goal, survey: &Survey, draft: &mut Draft) -> Option<Verdict> {
    if survey.is_covered {
        return None;
    }
    let claims: BTreeSet<_> = survey
        .peers()
        .filter(|peer| !survey.is_retired(&peer.id))
        .map(|peer| &peer.ranges)
        .collect();
    let held = claims
        .into_iter()
        .fold(SlotSet::new(), |all, ranges| all.union(&SlotSet::from_ranges(ranges)));
    let verdicts: Vec<Verdict> = (survey.record.shards.iter())
        .map(|(&shard, slots)| (shard, slots.difference(&held)))
        .filter(|(_, orphaned)| !orphaned.is_empty())
        .filter_map(|(shard, orphaned)| recover_shard(goal, survey, shard, &orphaned, draft))
        .collect();
    verdicts.into_iter().min_by_key(|verdict| verdict.phase != Phase::Blocked)
}

fn recover_shard(
    goal: &Goal,
    survey: &Survey,
    shard: ShardId,
    slots: &SlotSet,
    draft: &mut Draft,
) -> Option<Verdict> {
    let recovering = |reason, what: &str| {
        let message = format!("the primary of the slots {slots} is gone; {what}");
        Some(Verdict::unready(Phase::Recovering, reason, message))
    };
    let is_orphan =
        |live: &Live| live.node.primary.as_ref().is_some_and(|id| survey.is_retired(id));
    let freshest = copies::freshest(survey, survey.in_shard(shard).filter(is_orphan));
    let heir = freshest.filter(|live| live.report.offset > 0 || live.report.keys > 0);

    if heir.is_some_and(|heir| can_be_elected(survey, heir) || !knows_its_slots(heir))
        && !draft.has_outlasted(format!("election/{shard}"), ELECTION_ROUNDS)
    {
        return recovering("Electing", "its replicas are holding an election");
    }
    // A silent member may have the freshest copy, or may have taken over unseen.
    if !survey.all_answer_in(shard) {
        return health::missing_member(survey);
    }
    if let Some(heir) = heir {
        draft.tell(heir.member, Command::Takeover);
        return recovering("TakingOver", "no election can be won, so a replica is promoted");
    }

    if !survey.all_answer() {
        return health::missing_member(survey);
    }
    // The keys of an owner's replica are the owner's.
    let owner = survey.owner(shard).map(|owner| &owner.node.id);
    let is_apart = |live: &Live| {
        !live.node.has_slots() && (owner.is_none() || live.node.primary.as_ref() != owner)
    };
    if let Some(holder) = survey.in_shard(shard).filter(is_apart).find(|live| live.report.keys > 0)
    {
        let name = survey.name(holder.member);
        let message = format!(
            "the slots {slots} have no owner, but {name} holds keys; if they belong to these slots, \
             give it the slots with CLUSTER ADDSLOTSRANGE, and otherwise empty it"
        );
        return Some(Verdict::unready(Phase::Blocked, "UnclaimedData", message));
    }
    if !goal.reopens_lost_slots {
        let message = format!(
            "no member has the data of the slots {slots}; bring back a volume of shard {shard}, or set \
             spec.reopenLostSlots to true to serve them again, empty"
        );
        return Some(Verdict::unready(Phase::Blocked, "SlotsLost", message));
    }
    match freshest {
        // It cannot forget its own primary, but it can succeed it.
        Some(empty_replica) => draft.tell(empty_replica.member, Command::Takeover),
        None => reopen(survey, shard, slots, &mut draft.steps),
    }
    recovering("ReopeningSlots", "no copy is left, so they are reopened empty")
}

/// Whether a majority of the primaries that the replica knows are there to vote.
pub(crate) fn can_be_elected(survey: &Survey, replica: Live) -> bool {
    let primaries = || replica.report.view.nodes().filter(|peer| peer.has_slots());
    let voters = primaries().filter(|peer| !peer.is_unreachable && !survey.is_retired(&peer.id));
    2 * voters.count() > primaries().count()
}

/// A primary may die just after it took its first slots, and then the others have to tell its replicas.
fn knows_its_slots(replica: Live) -> bool {
    let primary = replica.node.primary.as_ref().and_then(|id| replica.report.view.get(id));
    primary.is_some_and(Peer::has_slots)
}

/// The old owner is forgotten first, since its claim would beat that of a blank node.
fn reopen(survey: &Survey, shard: ShardId, slots: &SlotSet, steps: &mut Vec<Step>) {
    let claims = |peer: &&Peer| peer.has_slots() && !peer.slots().intersection(slots).is_empty();
    let before = steps.len();
    for live in &survey.live {
        let old_owners = live.report.view.nodes().filter(claims);
        steps.extend(
            old_owners.map(|peer| Step::Tell(live.member, Command::Forget(peer.id.clone()))),
        );
    }
    let blank = || survey.in_shard(shard).find(|live| live.node.primary.is_none());
    if steps.len() == before
        && let Some(founder) = survey.owner(shard).or_else(blank)
    {
        steps.push(Step::Tell(founder.member, Command::AddSlots(slots.clone())));
    }
}

//! Closes slots that someone has left open with CLUSTER SETSLOT. Keys may be on both sides by then,
//! so a move that has begun is finished and never undone.

use std::collections::BTreeSet;

use slotwise_slot::Slot;

use crate::draft::Draft;
use crate::survey::{Live, Survey};
use crate::{Command, Phase, SlotState, Step, Verdict};

/// Gives `None` if no slot is open, or if the cluster has worse troubles.
pub(crate) fn close(survey: &Survey, draft: &mut Draft) -> Option<Verdict> {
    if !survey.is_covered || !survey.all_answer() {
        return None;
    }
    let counted = survey.live.iter().flat_map(|live| live.report.keys_in_open_slots.keys());
    let open: BTreeSet<Slot> = counted.copied().collect();
    for &slot in &open {
        // Whoever opened it may still be at work.
        if draft.has_outlasted(format!("slot/{slot}"), 1) {
            draft.steps.extend(next_step(survey, slot));
        }
    }
    let message = format!(
        "the slot {} is being moved key by key; if it stays open, the operator finishes the move",
        open.first()?
    );
    Some(Verdict::unready(Phase::Updating, "SlotOpen", message))
}

fn next_step(survey: &Survey, slot: Slot) -> Option<Step> {
    let set = |live: Live, state| Some(Step::Tell(live.member, Command::SetSlot(slot, state)));
    let keys = |live: Live| live.report.keys_in_open_slots.get(&slot).copied();
    let is_open = |live: &Live| live.report.view.open_slots().any(|open| open == slot);
    let is_importing = |live: &Live| live.report.view.is_importing(slot);
    let owner = survey.owners().find(|owner| owner.node.owns(slot))?;
    let mut others = survey.live.iter().copied().filter(|live| live.member != owner.member);

    let Some(named) = owner.report.view.migrating_to(slot) else {
        if is_open(&owner) {
            return set(owner, SlotState::Stable);
        }
        let other = others.find(is_open)?;
        return match keys(other)? {
            1.. if is_importing(&other) => set(owner, SlotState::Migrating(other.node.id.clone())),
            _ => set(other, SlotState::Stable),
        };
    };
    // The node that was named may have been succeeded since.
    let shard = survey.shard_of(named).filter(|&shard| shard != owner.shard);
    let Some(target) = shard.and_then(|shard| survey.leader(shard)) else {
        return set(owner, SlotState::Stable);
    };
    if target.node.id != *named {
        return set(owner, SlotState::Migrating(target.node.id.clone()));
    }
    if !is_importing(&target) {
        return set(target, SlotState::Importing(owner.node.id.clone()));
    }
    if keys(owner)? > 0 {
        return Some(Step::MoveKeys { from: owner.member, slot, to: target.report.address });
    }
    // The target picks its epoch by what it knows, and would drop the keys if its claim lost.
    let known = target.report.view.get(&owner.node.id)?;
    (known.config_epoch == owner.node.config_epoch)
        .then(|| set(target, SlotState::Node(target.node.id.clone())))?
}

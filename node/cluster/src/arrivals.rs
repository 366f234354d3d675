//! Slots that have come key by key, until their source's shard has heard of it.
//!
//! Their keys are here alone, and a source that has not heard can still win an epoch. A primary at
//! work then outbids it. Any other member opens the import again, which keeps the keys within reach.

use std::collections::BTreeMap;

use slotwise_slot::{Slot, SlotSet};
use tracing::warn;

use crate::context::Context;
use crate::wire::Header;
use crate::{Member, NodeId, ShardId};

/// Ends the imports of those `slots` that are open, since this shard now owns them.
pub(crate) fn close(cx: &mut Context, slots: &SlotSet) -> bool {
    let closed: Vec<_> =
        cx.view.importing.extract_if(.., |&slot, _| slots.contains(slot)).collect();
    for &(slot, source) in &closed {
        forget(cx, slot);
        let shard = cx.view.shard_of(&cx.view[source]);
        cx.view.arrived.entry(shard).or_default().insert(slot);
        cx.commit();
    }
    !closed.is_empty()
}

fn forget(cx: &mut Context, slot: Slot) {
    cx.view.arrived.values_mut().for_each(|slots| _ = slots.remove(slot));
    cx.view.arrived.retain(|_, slots| !slots.is_empty());
    cx.disclaimers.0.values_mut().for_each(|slots| _ = slots.remove(slot));
}

/// Takes out of what a claimant has `won` from this shard the slots whose keys came from its own.
pub(crate) fn defend(cx: &mut Context, claimant: NodeId, won: &mut SlotSet) {
    let view = &cx.view;
    let Some(arrived) = view.arrived.get(&view[claimant].shard) else { return };
    let stays = |slot: &Slot| !view.migrating.contains_key(slot) && !view.ceded.contains(*slot);
    let kept: SlotSet = arrived.intersection(won).iter().filter(stays).collect();
    if kept.is_empty() {
        return;
    }
    *won = won.difference(&kept);
    if cx.now < cx.stance.at_work_until {
        cx.pending.outbid = true;
        return;
    }
    warn!("Node {claimant} did not hear that the slots {kept} had moved here. They are open again");
    cx.view.assign(&kept, claimant);
    cx.view.importing.extend(kept.iter().map(|slot| (slot, claimant)));
    cx.commit_and_announce();
}

/// The arrived slots that each member of their source's shard has been heard without.
#[derive(Debug, Default)]
pub(crate) struct Disclaimers(BTreeMap<NodeId, SlotSet>);

pub(crate) fn hear(cx: &mut Context, header: &Header) {
    if cx.view.arrived.is_empty() {
        return;
    }
    if let Some(arrived) = cx.view.arrived.get(&cx.view.shard_of(&cx.view[header.sender])) {
        cx.disclaimers.0.insert(header.sender, arrived.difference(&header.slots));
    }
}

/// Forgets the slots that no member of their source's shard could claim any more.
pub(crate) fn review(cx: &mut Context) {
    if cx.view.arrived.is_empty() {
        return cx.disclaimers.0.clear();
    }
    let (view, none) = (&cx.view, SlotSet::new());
    let ours = view.slots.of(view.leader_of(view.myself()).id);
    let still_claimed = |(&shard, slots): (&ShardId, &SlotSet)| {
        let members = view.peers().iter().filter(|peer| view.shard_of(peer) == shard);
        let unaware =
            |peer: &Member| slots.difference(cx.disclaimers.0.get(&peer.id).unwrap_or(&none));
        let left = members.fold(SlotSet::new(), |all, peer| all.union(&unaware(peer)));
        Some((shard, left.intersection(ours))).filter(|(_, left)| !left.is_empty())
    };
    let arrived = view.arrived.iter().filter_map(still_claimed).collect();
    if cx.view.arrived != arrived {
        cx.view.arrived = arrived;
        cx.changed();
    }
}

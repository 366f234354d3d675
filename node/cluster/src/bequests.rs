//! Slots that a primary took, and that its successor was elected without.
//!
//! Their source may have let them go, and then nobody claims them once that primary steps down.
//! Whoever knew them as its slots offers them to its shard, which is where their keys went.

use slotwise_slot::SlotSet;
use tracing::warn;

use crate::context::Context;
use crate::wire::{Body, Claim};
use crate::{Epoch, Member, NodeId, ShardId, Term, Time, lease};

/// In place of the heir's epoch, it marks the offer of a member that took the slots itself.
pub(crate) const FIRST_HAND: Epoch = Epoch(0);

#[derive(Debug)]
pub(crate) struct Bequest {
    shard: ShardId,
    slots: SlotSet,
    due: Time,
}

/// Releases what is left to a primary that steps down for `successor`.
pub(crate) fn leave(cx: &mut Context, primary: NodeId, successor: NodeId) {
    let (shard, slots) = (cx.view[primary].shard, SlotSet::clone(&cx.view.claimed_by(primary)));
    cx.view.slots.release(&cx.view.slots.of(primary).clone());
    if !slots.is_empty() && cx.view.get(successor).is_some_and(|it| it.shard == shard) {
        // By then, every owner that is up has been heard.
        cx.bequests.push(Bequest { shard, slots, due: cx.now + cx.config.node_timeout });
    }
}

pub(crate) fn offer(cx: &mut Context) {
    for mut bequest in std::mem::take(&mut cx.bequests) {
        bequest.slots = unclaimed(cx, &bequest.slots);
        if bequest.slots.is_empty() {
            continue;
        }
        let is_heir = |owner: &&Member| owner.shard == bequest.shard && owner.knows_terms();
        let heir = cx.view.slots.owners().map(|id| &cx.view[id]).find(is_heir);
        if let Some(heir) = heir.map(|heir| heir.id).filter(|_| cx.now >= bequest.due) {
            bequest.due = cx.now + cx.config.node_timeout / 2;
            propose(cx, heir, &bequest.slots, cx.view[heir].config_epoch);
        }
        cx.bequests.push(bequest);
    }
}

/// Offers a primary, which may be this node, those of `slots` that nobody claims.
pub(crate) fn propose(cx: &mut Context, heir: NodeId, slots: &SlotSet, epoch: Epoch) {
    let (Member { term, shard, .. }, slots) = (&cx.view[heir], unclaimed(cx, slots));
    if slots.is_empty() || *term == Term::NONE {
        return;
    }
    let claim = Claim { owner: heir, epoch, term: *term, shard: Some(*shard), slots: slots.into() };
    if heir == cx.view.my_id() {
        accept(cx, &claim);
    } else {
        cx.send_to(heir, Body::Update(claim));
    }
}

/// Takes in an UPDATE about this node. An owner that is out of reach may have the slots unheard.
pub(crate) fn accept(cx: &mut Context, offer: &Claim) {
    let (myself, mut slots) = (cx.view.myself(), unclaimed(cx, &offer.slots));
    if offer.epoch != FIRST_HAND {
        // A bystander may have missed that this shard gave them away.
        slots = slots.difference(&cx.view.ceded);
    }
    let is_meant = (offer.shard, offer.term) == (Some(myself.shard), myself.term);
    let is_calm = cx.view.slots.owners().all(|owner| cx.view[owner].is_up());
    if is_meant && is_calm && myself.is_primary() && !slots.is_empty() {
        warn!("Taking the slots {slots}, which this shard had taken and nobody claims");
        cx.view.importing.retain(|&slot, _| !slots.contains(slot));
        cx.view.assign(&slots, cx.view.my_id());
        lease::renew(cx);
        cx.commit_and_announce();
    }
}

fn unclaimed(cx: &Context, slots: &SlotSet) -> SlotSet {
    let claims = cx.view.slots.owners().map(|owner| cx.view.claimed_by(owner));
    claims.fold(slots.clone(), |left, claimed| left.difference(&claimed))
}

//! The last step of an atomic slot move, in which the owner changes.
//!
//! The target takes the slots under a new epoch, and the source lets go when it hears of that, as
//! it would for any better claim. The rest is for a target that dies in between.

use std::collections::BTreeMap;

use slotwise_slot::SlotSet;
use tracing::info;

use crate::context::Context;
use crate::wire::{Body, Claim, Header};
use crate::{AdminError, Epoch, LinkId, Member, NodeId, Term, Time, View, bequests, claims, lease};

/// Takes slots from a source that holds their writes, or from this node's failed predecessor.
pub(crate) fn take(cx: &mut Context, from: NodeId, slots: &SlotSet) -> Result<(), AdminError> {
    let (myself, source) = (cx.view.myself(), cx.view.get(from));
    let source = source
        .filter(|source| source.id != myself.id && slots.is_subset(cx.view.slots.of(source.id)));
    let source = source.ok_or(AdminError::Unsettled("the slots have another owner"))?;
    if !myself.is_primary() || cx.stance.leaving || cx.stance.paused_for.is_some() {
        return Err(AdminError::Unsettled("this node is giving up its role"));
    }
    let inherits = source.is_failed() && source.shard == myself.shard && cx.view.is_voter();
    let is_calm = source.is_up() && cx.stance.cluster_ok;
    if !inherits && !is_calm {
        return Err(AdminError::Unsettled("the source may be about to be replaced"));
    }
    info!("Taking the slots {slots} from node {from}");
    cx.view.importing.retain(|&slot, _| !slots.contains(slot));
    cx.view.assign(slots, cx.view.my_id());
    if !inherits {
        cx.view.unheard = cx.view.unheard.union(slots);
    }
    outbid(cx, 1);
    Ok(())
}

/// Outbids any claim that a lost target may have saved and never sent.
pub(crate) fn keep(cx: &mut Context) {
    outbid(cx, 2);
}

/// A restarted source may have told a target to take slots, and never heard whether it did.
pub(crate) fn keep_undecided(cx: &mut Context) {
    let undecided = cx.view.ceded.intersection(cx.view.slots.of(cx.view.my_id()));
    if !undecided.is_empty() {
        info!("Keeping the slots {undecided}, whose move this node did not see the end of");
        set_ceded(cx, cx.view.ceded.difference(&undecided));
        keep(cx);
    }
}

/// Slots that this node had taken, unheard by a majority, when it stopped. It has served no write
/// to them, and may be back without their keys. So they are its own only if their source let go.
#[derive(Debug)]
pub(crate) struct Withdrawn {
    slots: SlotSet,
    /// An owner above this epoch can no longer lose to the old claim.
    epoch: Epoch,
    /// By then, word of that claim has reached its source if it ever will.
    until: Option<Time>,
}

impl Withdrawn {
    pub fn at_start(view: &mut View) -> Withdrawn {
        let slots = view.unheard.clone();
        view.slots.release(&slots.intersection(view.slots.of(view.my_id())));
        Withdrawn { slots, epoch: view.myself().config_epoch, until: None }
    }

    /// Settles [`View::unheard`]. `is_heard` says that a majority knows all that this node claims.
    pub fn review(&mut self, cx: &mut Context, is_heard: bool) {
        if cx.view.unheard.is_empty() {
            return;
        }
        // A CLUSTER RESET may have come between.
        self.slots = self.slots.intersection(&cx.view.unheard);
        self.resolve(cx);
        let mut unheard = self.slots.clone();
        if !is_heard {
            unheard =
                unheard.union(&cx.view.unheard.intersection(cx.view.slots.of(cx.view.my_id())));
        }
        if cx.view.unheard != unheard {
            cx.view.unheard = unheard;
            cx.commit();
        }
    }

    fn resolve(&mut self, cx: &mut Context) {
        let is_known = |peer: &Member| {
            !peer.is_primary() || peer.is_failed() || peer.contact.heard != Time::ZERO
        };
        let is_leading = cx.view.myself().is_primary();
        let is_starting = cx.stance.loading || is_leading && cx.stance.withholding;
        if self.slots.is_empty() || is_starting || !cx.view.peers().iter().all(is_known) {
            return;
        }
        let is_late = cx.now >= *self.until.get_or_insert(cx.now + cx.config.node_timeout);
        let leader = cx.view.leader_of(cx.view.myself()).id;
        for owner in cx.view.slots.owners() {
            if is_late || owner == leader || cx.view[owner].config_epoch > self.epoch {
                self.slots = self.slots.difference(&cx.view.claimed_by(owner));
            }
        }
        bequests::propose(cx, leader, &self.slots, bequests::FIRST_HAND);
    }
}

pub(crate) fn set_ceded(cx: &mut Context, slots: SlotSet) {
    if cx.view.ceded != slots {
        if !cx.view.myself().is_primary() {
            // Its primary has dropped their keys, so an import that it opened again is over.
            let dropped = slots.difference(&cx.view.ceded);
            cx.view.importing.retain(|&slot, _| !dropped.contains(slot));
        }
        cx.view.ceded = slots;
        cx.commit();
    }
}

fn outbid(cx: &mut Context, margin: u64) {
    claims::take_epoch(cx, cx.view.highest_epoch().plus(margin));
    cx.pending.announce = true;
    // A write to the slots must not depend on a claim that nobody has heard.
    lease::renew(cx);
}

/// Tells a replica of the slots that its primary took, or the term that it began, just before it
/// fell silent.
pub(crate) fn remind_replica(cx: &mut Context, link: LinkId, header: &Header) {
    let primary = header.primary.and_then(|id| cx.view.get(id));
    let term = header.mark.and_then(|mark| mark.term);
    if let Some(primary) = primary.filter(|primary| !primary.is_up())
        && (primary.config_epoch > header.config_epoch || term.is_some_and(|it| it < primary.term))
        && cx.view.slots.is_owner(primary.id)
    {
        cx.send_on(link, claims::update_on(cx, primary.id));
    }
}

/// Tells a new primary of slots that its failed predecessor still owns. If it has their keys, it
/// then takes them.
pub(crate) fn remind_successors(cx: &mut Context) {
    let failed =
        cx.view.peers().iter().filter(|peer| peer.is_failed() && cx.view.slots.is_owner(peer.id));
    let failed: BTreeMap<_, _> = failed.map(|owner| (owner.shard, owner)).collect();
    if failed.is_empty() {
        return;
    }
    let successors = cx.view.peers().iter().filter(|peer| peer.is_primary() && peer.is_up());
    let reminders: Vec<_> = successors
        .filter_map(|successor| {
            // Without its term, the word about a predecessor is not taken for a late claim.
            let owner = failed.get(&successor.shard)?;
            let (epoch, slots) = (owner.config_epoch, cx.view.claimed_by(owner.id));
            let is_successor = cx.view.slots.is_owner(successor.id) || owner.term == Term::NONE;
            let claim = Claim { owner: owner.id, epoch, term: Term::NONE, shard: None, slots };
            is_successor.then_some((successor.id, Body::Update(claim)))
        })
        .collect();
    for (successor, reminder) in reminders {
        cx.send_to(successor, reminder);
    }
}

//! Roles and slots: whose claim wins, and what this node does when its shard loses.

use slotwise_slot::SlotSet;
use tracing::{info, warn};

use crate::context::Context;
use crate::wire::{Body, Claim, Header, NodeFlags};
use crate::{
    Effect, Epoch, Guard, LinkId, Member, NodeId, Role, ShardId, Term, arrivals, bequests, lease,
};

/// Takes in the role and the slots that a heartbeat gives for its sender.
pub(crate) fn learn(cx: &mut Context, link: LinkId, header: &Header, shard: Option<ShardId>) {
    let no_failover = header.flags.has(NodeFlags::NO_FAILOVER);
    if std::mem::replace(&mut cx.view[header.sender].no_failover, no_failover) != no_failover {
        cx.changed();
    }
    match header.primary {
        Some(primary) if primary == header.sender => return,
        Some(primary) => learn_replica(cx, header, primary),
        None if header.flags.has(NodeFlags::REPLICA) => return,
        None => learn_sender(cx, header, shard),
    }
    cx.view[header.sender].contact.is_deposed &= header.mark.is_some_and(|mark| !mark.linked);
    correct(cx, link, header);
}

/// Takes in an UPDATE, which is one node's word about another.
pub(crate) fn learn_update(cx: &mut Context, claim: &Claim) {
    let is_newer = |owner: &Member| {
        let beats_ours = || {
            let leader = cx.view.leader_of(cx.view.myself());
            leader.id != owner.id
                && Some(leader.shard) == claim.shard
                && claim.term.supersedes(leader.term)
        };
        let has_restarted =
            owner.is_primary() && claim.shard == Some(owner.shard) && owner.term < claim.term;
        owner.config_epoch < claim.epoch || has_restarted || beats_ours()
    };
    if cx.view.get(claim.owner).is_some_and(is_newer) && claim.owner != cx.view.my_id() {
        learn_primary(cx, claim);
    }
}

fn claim_of(owner: NodeId, header: &Header) -> Claim {
    Claim {
        owner,
        epoch: header.config_epoch,
        term: Term::NONE,
        shard: None,
        slots: header.slots.clone(),
    }
}

/// What an UPDATE says of an owner.
pub(crate) fn update_on(cx: &Context, owner: NodeId) -> Body {
    let Member { config_epoch: epoch, term, shard, .. } = cx.view[owner];
    let shard = (term != Term::NONE).then_some(shard);
    Body::Update(Claim { owner, epoch, term, shard, slots: cx.view.claimed_by(owner) })
}

/// Takes in a primary's word about itself.
fn learn_sender(cx: &mut Context, header: &Header, shard: Option<ShardId>) {
    let (sender, named) = (&mut cx.view[header.sender], header.mark.and_then(|mark| mark.term));
    // Terms order the claims within a shard, and it may have changed shard unheard.
    if named.is_some() && shard.is_none() && !sender.is_primary() {
        return;
    }
    // While it is paused, it names the term of its data, which may be an earlier one.
    let term = named.map_or(Term::NONE, |term| term.max(sender.term));
    if named.is_none() && std::mem::take(&mut sender.term) != Term::NONE {
        cx.changed();
    }
    // Redis 7.0 names no shards. A replica that turns up as a primary without slots has been reset.
    let has_left =
        shard.is_none() && !cx.view[header.sender].is_primary() && header.slots.is_empty();
    let shard =
        if has_left { Some(ShardId(NodeId::random(&mut cx.random))) } else { named.and(shard) };
    learn_primary(cx, &Claim { term, shard, ..claim_of(header.sender, header) });
}

/// A term must not be forgotten once its primary has been told that it was heard.
fn learn_term(cx: &mut Context, id: NodeId, term: Term) {
    let shard = cx.view[id].shard;
    cx.view[id].term = term;
    let was_promised = cx.view.promises.get(&shard).is_some_and(|&epoch| epoch <= term.epoch());
    if was_promised {
        cx.view.promises.remove(&shard);
    }
    // The vote for it is on disk, and keeps the old primary fenced. A sync would lengthen the outage.
    if cx.view.is_voter() && !was_promised { cx.commit() } else { cx.changed() }
}

fn learn_replica(cx: &mut Context, header: &Header, primary: NodeId) {
    let sender = &cx.view[header.sender];
    let id = sender.id;
    if sender.primary() == Some(primary) {
        return;
    }
    if cx.view.slots.is_owner(id) {
        // Two links carry a member's packets, so one from before its election can come after it.
        if header.config_epoch < sender.config_epoch && !cx.view.slots.is_owner(primary) {
            return;
        }
        // It names its successor, which saves its slots from being unowned until we hear that one.
        learn_update(cx, &claim_of(primary, header));
        bequests::leave(cx, id, primary);
    }
    cx.view[id].contact.is_deposed |= cx.view[id].is_primary();
    cx.view.set_role(id, Role::Replica(Some(primary)));
    cx.changed();
    if primary == cx.view.my_id() {
        // Should this node restart empty, it must know who has its data.
        cx.commit();
    }
    let myself = cx.view.myself();
    if myself.primary() == Some(id) && primary != myself.id && cx.view.get(primary).is_some() {
        // Nobody replicates a replica.
        follow(cx, primary);
    }
}

fn learn_primary(cx: &mut Context, claim: &Claim) {
    let id = claim.owner;
    let is_news = !claim.slots.is_subset(cx.view.slots.of(id)) && cx.keeps(Guard::Term);
    let shard = claim.shard.unwrap_or(cx.view.shard_of(&cx.view[id]));
    let successor = is_news.then(|| cx.view.successor_of(id, shard, claim.term)).flatten();
    if let Some(successor) = successor {
        // Its epoch may be the higher one, since epochs rise without votes. Others go by them.
        cx.pending.outbid |=
            successor.id == cx.view.my_id() && successor.config_epoch <= claim.epoch;
        cx.view.current_epoch = cx.view.current_epoch.max(claim.epoch);
        return;
    }
    if !cx.view[id].is_primary() || cx.view[id].shard != shard {
        cx.view.set_role(id, Role::Primary);
        cx.view[id].shard = shard;
        cx.changed();
    }
    if claim.term > cx.view[id].term {
        learn_term(cx, id, claim.term);
        // A move to a shard without slots carries on with its successor too.
        let is_replaced = |end: &Member| {
            end.id != id
                && cx.view.shard_of(end) == shard
                && !cx.view.slots.is_owner(end.id)
                && claim.term > end.term
        };
        let ends =
            cx.view.migrating.iter().filter(|(_, end)| cx.view.get(**end).is_some_and(is_replaced));
        for slot in ends.map(|(&slot, _)| slot).collect::<Vec<_>>() {
            cx.view.migrating.insert(slot, id);
        }
    }
    if claim.epoch > cx.view[id].config_epoch {
        if claim.term == Term::NONE && !cx.view.slots.is_owner(id) {
            // It has been elected again, in a term that we have not been told.
            cx.view[id].term = Term::NONE;
        }
        cx.view[id].config_epoch = claim.epoch;
        cx.view.current_epoch = cx.view.current_epoch.max(claim.epoch);
        cx.changed();
    }
    let held = cx.view.slots.of(id).clone();
    if claim.epoch == cx.view[id].config_epoch
        && (held != claim.slots || !cx.view.disowned.is_empty())
    {
        let disowned = cx.view.disowned.difference(&held);
        cx.view.disowned = disowned.union(&held.difference(&claim.slots));
    }
    if held != claim.slots {
        contest(cx, claim, &claim.slots.difference(&held));
    }
    cx.view.slots.share(id, &claim.slots);

    // Our shard has a new primary, and we missed the moment when it took the slots.
    let leader = cx.view.leader_of(cx.view.myself());
    let is_superseded = claim.term.supersedes(leader.term) && cx.keeps(Guard::Term);
    // A shard that is importing its first slot has a successor without slots.
    let is_slotless = !cx.view.slots.is_owner(id) && !cx.view.slots.is_owner(leader.id);
    let leads = cx.view.slots.is_owner(id) || is_slotless && is_superseded;
    if leader.id == id || leader.shard != cx.view[id].shard || !leads {
        return;
    }
    if is_superseded || leader.config_epoch < claim.epoch && !cx.view.slots.is_owner(leader.id) {
        // Slots that the successor lacks were claimed unheard, or it will inherit them.
        if leader.id == cx.view.my_id() {
            bequests::leave(cx, leader.id, id);
        }
        follow(cx, id);
    }
}

/// Gives the claimant each of `slots` for which it has the better claim.
fn contest(cx: &mut Context, claim: &Claim, slots: &SlotSet) {
    for (owner, part) in cx.view.slots.split(slots) {
        let owner = owner.map(|owner| &cx.view[owner]);
        let succeeds = owner.is_some_and(|owner| owner.shard == cx.view[claim.owner].shard);
        let mut won = match owner {
            Some(owner)
                if succeeds && claim.term.supersedes(owner.term) && cx.keeps(Guard::Term) =>
            {
                part
            }
            Some(owner) if owner.config_epoch >= claim.epoch => {
                part.intersection(&cx.view.disowned)
            }
            _ => part,
        };
        let loser = owner.map(|owner| owner.id);
        if !succeeds && loser == Some(cx.view.leader_of(cx.view.myself()).id) {
            arrivals::defend(cx, claim.owner, &mut won);
        }
        // An import is closed by hand. Only a failover at its source may change the owner.
        for &slot in cx.view.importing.keys().filter(|_| !succeeds && cx.view.myself().is_primary())
        {
            won.remove(slot);
        }
        if won.is_empty() {
            continue;
        }
        cx.view.assign(&won, claim.owner);
        if cx.view.myself().primary() == Some(claim.owner) {
            arrivals::close(cx, &won);
        }
        cx.changed();
        if let Some(loser) = loser {
            lost(cx, loser, claim, won, succeeds);
        }
    }
}

fn lost(cx: &mut Context, loser: NodeId, claim: &Claim, slots: SlotSet, succeeds: bool) {
    let emptied = !cx.view.slots.is_owner(loser);
    let moved_by_hand = cx.view.migrating.keys().any(|&slot| slots.contains(slot));
    if emptied && succeeds {
        // A slot move carries on with the successor.
        let ends = cx.view.migrating.values_mut().chain(cx.view.importing.values_mut());
        ends.filter(|end| **end == loser).for_each(|end| *end = claim.owner);
    }
    if loser != cx.view.leader_of(cx.view.myself()).id {
        return;
    }
    // Redis 7.0 names no shards, but a successor claims just what its primary had.
    let failover = succeeds || *claim.slots == slots && slots.len() > 1 && !moved_by_hand;
    if emptied && (failover || cx.config.allow_replica_migration) {
        return follow(cx, claim.owner);
    }
    if succeeds && claim.term.supersedes(cx.view[loser].term) && cx.keeps(Guard::Term) {
        return;
    }
    if !succeeds {
        // A slot that is taken from a primary at work, with no move, has not brought its keys along.
        let is_at_work = loser == cx.view.my_id() && !cx.stance.withholding;
        let moved = slots.iter().filter(|slot| !is_at_work || cx.view.migrating.contains_key(slot));
        cede(cx, &moved.collect());
    }
    if loser == cx.view.my_id() {
        info!("Node {} has taken {} of this node's slots", claim.owner, slots.len());
        cx.effect(Effect::DropSlots(slots));
        cx.commit();
    }
}

/// Notes that slots have left this shard, so that no older file brings their keys back.
pub(crate) fn cede(cx: &mut Context, slots: &SlotSet) {
    cx.view.migrating.retain(|&slot, _| !slots.contains(slot));
    cx.view.ceded = cx.view.ceded.union(slots);
    cx.commit();
}

/// The owners whose claim to any of `slots` is newer than `epoch`.
pub(crate) fn newer_owners(cx: &Context, claimant: NodeId, header: &Header) -> Vec<NodeId> {
    let held = cx.view.slots.of(claimant);
    if *held == header.slots {
        return Vec::new();
    }
    let contested = header.slots.difference(held).difference(&cx.view.disowned);
    let owners = cx.view.slots.split(&contested).into_iter().filter_map(|(owner, _)| owner);
    let named = header.mark.and_then(|mark| mark.term).filter(|_| header.sender == claimant);
    let successor = cx.view.get(claimant).and_then(|claimant| {
        let shard = cx.view.shard_of(claimant);
        cx.view
            .successor_of(claimant.id, shard, named.unwrap_or(claimant.term))
            .map(|owner| owner.id)
    });
    owners
        .filter(|&owner| {
            cx.view[owner].config_epoch > header.config_epoch || Some(owner) == successor
        })
        .collect()
}

/// Tells a sender with a stale claim who has its slots now.
pub(crate) fn correct(cx: &mut Context, link: LinkId, header: &Header) {
    for owner in newer_owners(cx, header.primary.unwrap_or(header.sender), header) {
        if owner != header.sender {
            cx.send_on(link, update_on(cx, owner));
        }
    }
}

/// Of two primaries with one config epoch, the one with the smaller id takes a new one.
pub(crate) fn resolve_collision(cx: &mut Context, header: &Header) {
    let myself = cx.view.myself();
    let epoch = myself.config_epoch;
    if !myself.is_primary() || header.primary.is_some() {
        return;
    }
    if header.config_epoch != epoch {
        return;
    }
    // Where both claim a slot, one that was elected goes before one that took it unheard.
    let theirs = header
        .mark
        .and_then(|mark| mark.term)
        .filter(|_| !header.slots.intersection(cx.view.slots.of(myself.id)).is_empty());
    let is_elected = |term: Term| term.epoch() == epoch;
    let goes_first = match theirs.map(is_elected) {
        Some(elected) if elected != is_elected(myself.term) => !elected,
        _ => myself.id < header.sender,
    };
    if !goes_first {
        return;
    }
    // When many collide, as in a new cluster, each skips ahead by its rank so as not to meet again.
    let rivals = cx.view.peers().iter().filter(|p| p.is_primary() && p.config_epoch == epoch);
    let rank = rivals.filter(|rival| rival.id < myself.id).count();
    take_epoch(cx, cx.view.current_epoch.plus(1 + rank as u64));
    // Without slots, nothing depends on the epoch yet.
    cx.pending.announce |= cx.view.is_voter();
}

/// Takes an epoch above all others without a vote, unless this node has it already.
pub(crate) fn bump_epoch(cx: &mut Context) -> bool {
    let (mine, highest) = (cx.view.myself().config_epoch, cx.view.highest_epoch());
    let shared = cx.view.peers().iter().any(|peer| peer.config_epoch == mine);
    let needed = mine == Epoch(0) || mine != highest || shared;
    if needed {
        take_epoch(cx, highest.plus(1));
        cx.pending.announce = true;
    }
    needed
}

pub(crate) fn take_epoch(cx: &mut Context, epoch: Epoch) {
    cx.view.myself_mut().config_epoch = epoch;
    cx.view.current_epoch = cx.view.current_epoch.max(epoch);
    cx.commit();
}

/// Makes this node, which owns no slots, a replica of `primary`.
pub(crate) fn follow(cx: &mut Context, primary: NodeId) {
    let myself = cx.view.myself();
    if myself.primary() == Some(primary) {
        return;
    }
    info!("Following node {primary} at {}", cx.view[primary].address);
    if cx.view.shard_of(myself) != cx.view[primary].shard {
        cx.pending.shard_changed = true;
        cx.replication.changed_shard();
        cx.view.migrating.clear();
        cx.view.importing.clear();
        cx.view.ceded = SlotSet::new();
    } else if myself.is_primary() {
        cx.replication.stepped_down(cx.now);
    }
    cx.view.set_role(cx.view.my_id(), Role::Replica(Some(primary)));
    cx.commit_and_announce();
}

/// Has this primary go on in a new term, once a majority has heard of it.
pub(crate) fn begin_term(cx: &mut Context, term: Term) {
    learn_term(cx, cx.view.my_id(), term);
    cx.pending.new_term = true;
    lease::renew_for_term(cx);
    cx.commit_and_announce();
}

/// Makes this replica the owner of its primary's slots.
pub(crate) fn succeed(cx: &mut Context, primary: NodeId) {
    let (me, epoch) = (cx.view.my_id(), cx.view.myself().config_epoch);
    warn!("Taking over from node {primary} in epoch {epoch}");
    let latest = cx.view[primary].term.max(cx.position().term);
    cx.view.set_role(me, Role::Primary);
    // What the old primary had given away is not ours to claim, though we have not heard by whom.
    cx.view.assign(&cx.view.claimed_by(primary), me);
    cx.view.slots.release(&cx.view.slots.of(primary).clone());
    let owned = cx.view.slots.of(me).clone();
    cx.view.migrating.retain(|&slot, _| owned.contains(slot));
    arrivals::close(cx, &owned);
    begin_term(cx, latest.succeeded(epoch));
    // The shard's vote in the epochs so far was its old primary's, who may well have used it.
    cx.view.last_vote_epoch = cx.view.current_epoch;
    cx.commit_and_announce();
}

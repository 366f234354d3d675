//! Keys that come back from files which are older than a move.
//!
//! That a slot has another owner does not show that its keys are there too. So `nodes.conf` names
//! the slots that were ceded, which means sent whole to another shard, and only their keys are
//! dropped. A slot stops being ceded as soon as this node could have keys in it that are newer.

use slotwise_bus::{Command as BusCommand, View};
use slotwise_slot::SlotSet;

use super::drop_slots;
use super::export::Phase;
use crate::cluster::{self, bus, routing};
use crate::execution::prepare_own_writes;
use crate::prelude::*;

pub fn ceded(node: &Node) -> SlotSet {
    bus(node).inspect(|view| view.ceded().clone())
}

/// This reaches the disk no later than the news that the slots have another owner.
pub fn cede(node: &Node, slots: &SlotSet) {
    set_ceded(node, ceded(node).union(slots));
}

fn set_ceded(node: &Node, slots: SlotSet) {
    cluster::execute(node, BusCommand::SetCeded(slots)).expect("the bus only takes note");
}

fn with_keys(node: &Node, slots: &SlotSet) -> SlotSet {
    slots.iter().filter(|&slot| node.store.keyspace[0].slot_len(slot) > 0).collect()
}

/// Runs once, when the files have been read.
pub fn find(node: &mut Node) {
    node.moves.leftovers = with_keys(node, &ceded(node));
}

pub fn review(node: &mut Node) {
    let ceded = ceded(node);
    if ceded.is_empty() {
        return node.moves.leftovers = ceded;
    }
    if node.replication.link_is_up() {
        // The keys are the primary's now, and it drops what must go.
        node.moves.leftovers = SlotSet::new();
    }
    let switching = node.moves.exports.iter().filter(|export| export.phase == Phase::Switching);
    let open = switching.fold(ceded.clone(), |left, export| left.difference(&export.record.slots));
    let routing = routing(node);
    let in_use: SlotSet = open.iter().filter(|&slot| routing.serves(slot)).collect();
    let withdrawn = with_keys(node, &open.difference(&node.moves.leftovers))
        .union(&in_use)
        .union(&open.intersection(routing.importing()));
    let ceded = ceded.difference(&withdrawn);
    if !withdrawn.is_empty() {
        set_ceded(node, ceded.clone());
    }
    node.moves.leftovers = node.moves.leftovers.intersection(&ceded);
    drop_leftovers(node);
}

fn drop_leftovers(node: &mut Node) {
    // A write before the replicas have been compared could make older data look like the newest.
    if node.moves.leftovers.is_empty()
        || node.replication.is_replica()
        || !routing(node).may_feed_replicas()
        || node.persistence.loading.is_some()
        || !prepare_own_writes(node)
    {
        return;
    }
    let gone = node.moves.leftovers.intersection(&bus(node).inspect(slots_of_other_shards));
    if !gone.is_empty() {
        info!("Dropping the keys of the slots {gone}, which moved after the files were written");
        node.moves.leftovers = node.moves.leftovers.difference(&gone);
        drop_slots(node, &gone);
    }
}

fn slots_of_other_shards(view: &View) -> SlotSet {
    let ours = view.shard_of(view.myself());
    let others = view.peers().iter().filter(|peer| view.shard_of(peer) != ours);
    others.fold(SlotSet::new(), |all, peer| all.union(view.slots().of(peer.id)))
}

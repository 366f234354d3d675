//! Keys that come back from files which are older than a move.
//!
//! That a slot has another owner does not show that its keys are there too. So `nodes.conf` names
//! the slots that were ceded, which means sent whole to another shard, and only their keys are
//! dropped. A slot stops being ceded as soon as this node could have keys in it that are newer.

use slotwise_bus::{Command as BusCommand, SlotAction, View};
use slotwise_commands::Store;
use slotwise_slot::SlotSet;
use tracing::info;

use super::Moves;
use super::export::Phase;
use crate::cluster::{self, ClusterSide};
use crate::replication::Replication;

pub fn ceded(cluster: &ClusterSide) -> SlotSet {
    cluster.bus.inspect(|view| view.ceded().clone())
}

/// This reaches the disk no later than the news that the slots have another owner.
pub fn cede(store: &Store, cluster: &ClusterSide, slots: &SlotSet) {
    set_ceded(store, cluster, ceded(cluster).union(slots));
}

fn set_ceded(store: &Store, cluster: &ClusterSide, slots: SlotSet) {
    cluster::execute(store, cluster, BusCommand::SetCeded(slots)).expect("the bus only takes note");
}

fn with_keys(store: &Store, slots: &SlotSet) -> SlotSet {
    slots.iter().filter(|&slot| store.keyspace[0].slot_len(slot) > 0).collect()
}

/// Runs once, when the files have been read.
pub fn find(moves: &mut Moves, store: &Store, cluster: &ClusterSide) {
    moves.leftovers = with_keys(store, &ceded(cluster));
}

/// Returns the slots whose keys must be dropped now.
pub fn review(
    moves: &mut Moves,
    replication: &Replication,
    store: &Store,
    cluster: &ClusterSide,
    may_write: bool,
) -> Option<SlotSet> {
    let ceded = ceded(cluster);
    if ceded.is_empty() {
        moves.leftovers = ceded;
        return None;
    }
    if replication.link_is_up() {
        // The keys are the primary's now, and it drops what must go.
        moves.leftovers = SlotSet::new();
    }
    let switching = moves.exports.iter().filter(|export| export.phase == Phase::Switching);
    let open = switching.fold(ceded.clone(), |left, export| left.difference(&export.record.slots));
    let is_in_use = |view: &View| {
        let imported =
            view.open_slots().filter(|(_, action)| matches!(action, SlotAction::Importing(_)));
        let imported: SlotSet = imported.map(|(slot, _)| slot).collect();
        // A restarted source must first outbid the target to which it may have offered them.
        let is_settled = cluster.routing.is_ok() || replication.is_replica();
        if is_settled {
            imported.union(view.slots().of(view.leader_of(view.myself()).id))
        } else {
            imported
        }
    };
    // Keys that are about to be dropped, here or by the primary, are no sign of newer ones.
    let leaving = moves.departed.union(cluster.routing.shard_slots()).union(&moves.leftovers);
    let withdrawn = with_keys(store, &open.difference(&leaving))
        .union(&open.intersection(&cluster.bus.inspect(is_in_use)));
    let ceded = ceded.difference(&withdrawn);
    if !withdrawn.is_empty() {
        set_ceded(store, cluster, ceded.clone());
    }
    moves.leftovers = moves.leftovers.intersection(&ceded);
    take_gone(moves, replication, cluster, may_write)
}

fn take_gone(
    moves: &mut Moves,
    replication: &Replication,
    cluster: &ClusterSide,
    may_write: bool,
) -> Option<SlotSet> {
    // A write before the replicas have been compared could make older data look like the newest.
    if moves.leftovers.is_empty()
        || replication.is_replica()
        || !cluster.routing.may_feed_replicas()
        || !may_write
    {
        return None;
    }
    let gone = moves.leftovers.intersection(&cluster.bus.inspect(slots_of_other_shards));
    if gone.is_empty() {
        return None;
    }
    info!("Dropping the keys of the slots {gone}, which moved after the files were written");
    moves.leftovers = moves.leftovers.difference(&gone);
    Some(gone)
}

fn slots_of_other_shards(view: &View) -> SlotSet {
    let ours = view.shard_of(view.myself());
    let others = view.peers().iter().filter(|peer| view.shard_of(peer) != ours);
    others.fold(SlotSet::new(), |all, peer| all.union(view.slots().of(peer.id)))
}

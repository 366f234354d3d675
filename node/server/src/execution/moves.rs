//! Carries out what slot moves decide about keys, and passes on the consequences.

use slotwise_slot::SlotSet;

use super::consequences::{prepare_own_writes, settle};
use crate::cluster;
use crate::moves::{arrivals, departures, import, leftovers};
use crate::node::Node;
use crate::pause::Pause;
use crate::persistence::Persistence;
use crate::replication::Replication;

/// Runs every tick, and whenever the routing has changed.
pub fn review(node: &mut Node) {
    node.moves.wake_exports();
    import::review(&mut node.ledger());
    let writes = may_write(&node.replication, &node.persistence, &node.pause);
    for (verb, slots) in arrivals::review(
        &mut node.moves,
        &node.replication,
        &node.store,
        cluster::side(&node.cluster),
        &node.settings,
        &node.pause,
        writes,
    ) {
        prepare_own_writes(&node.replication, &node.pause, &mut node.store);
        arrivals::mark(&mut node.shelves(), verb, &slots);
        settle(node);
    }
    if let Some(stale) = departures::review(
        &mut node.moves,
        &node.history,
        &node.store,
        cluster::side(&node.cluster),
    ) {
        drop_slots(node, &stale);
    }
    let writes = may_write(&node.replication, &node.persistence, &node.pause);
    if let Some(gone) = leftovers::review(
        &mut node.moves,
        &node.replication,
        &node.store,
        cluster::side(&node.cluster),
        writes,
    ) {
        drop_slots(node, &gone);
    }
}

fn may_write(replication: &Replication, persistence: &Persistence, pause: &Pause) -> bool {
    // The fence is no reason to wait: these writes follow from the routing, and nobody is told of them.
    persistence.loading.is_none() && !replication.is_replica() && !pause.is_deliberate()
}

/// Frees the keys of slots that have gone to another node, here and on the replicas.
pub fn drop_slots(node: &mut Node, slots: &SlotSet) {
    prepare_own_writes(&node.replication, &node.pause, &mut node.store);
    node.store.selected = 0;
    if cluster::side(&node.cluster)
        .bus
        .inspect(|view| view.replicas_of(view.my_id()).all(|replica| replica.is_slotwise()))
    {
        if slots.iter().any(|slot| node.store.database().slot_len(slot) > 0) {
            arrivals::mark(&mut node.shelves(), "drop", slots);
        }
        return settle(node);
    }
    for slot in slots.iter() {
        let keys: Vec<_> =
            node.store.database().slot_entries(slot).map(|entry| entry.key().to_vec()).collect();
        for key in keys {
            node.store.abandon(&key);
            settle(node);
        }
    }
}

//! Keys that a replica still has in slots which its shard has given away. Its primary drops them
//! through the stream, unless it dies first. Then the replica must, once it has taken over.

use slotwise_bus::Routing;
use slotwise_commands::Store;
use slotwise_slot::SlotSet;

use super::{Moves, leftovers};
use crate::cluster::ClusterSide;
use crate::history::History;

/// Notes the slots that have left the shard since the routing `before`.
pub fn note(moves: &mut Moves, cluster: &ClusterSide, before: &Routing) {
    let left = before.shard_slots().difference(cluster.routing.shard_slots());
    let list = if before.is_primary() { &mut moves.given_up } else { &mut moves.departed };
    *list = list.union(&left);
}

/// A full sync may come from a primary that has yet to hear of what its shard has given away.
pub fn note_new_copy(moves: &mut Moves, cluster: &ClusterSide) {
    moves.departed = moves
        .departed
        .union(&leftovers::ceded(cluster))
        .union(&std::mem::take(&mut moves.given_up));
}

/// Returns the slots whose keys must be dropped now.
pub fn review(
    moves: &mut Moves,
    history: &History,
    store: &Store,
    cluster: &ClusterSide,
) -> Option<SlotSet> {
    if moves.departed.is_empty() {
        return None;
    }
    let (routing, database) = (&cluster.routing, &store.keyspace[0]);
    let elsewhere =
        moves.departed.difference(routing.shard_slots()).difference(routing.importing());
    let stale = elsewhere.iter().filter(|&slot| database.slot_len(slot) > 0);
    if routing.is_primary() {
        // Until somebody claims a slot, these may be its only keys.
        let (gone, unclaimed): (Vec<_>, Vec<_>) =
            stale.partition(|&slot| routing.owner(slot).is_some());
        moves.departed = unclaimed.into_iter().collect();
        Some(gone.into_iter().collect())
    } else {
        // Without a copy of this shard, the keys are another's, and no move has left them behind.
        moves.departed = stale.filter(|_| history.has_whole_copy()).collect();
        None
    }
}

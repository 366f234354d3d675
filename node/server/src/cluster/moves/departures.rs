//! Keys that a replica still has in slots which its shard has given away. Its primary drops them
//! through the stream, unless it dies first. Then the replica must, once it has taken over.

use slotwise_bus::Routing;
use slotwise_slot::SlotSet;

use super::drop_slots;
use crate::cluster::routing;
use crate::prelude::*;

/// Notes the slots that have left the shard since the routing `before`.
pub fn note(node: &mut Node, before: &Routing) {
    if !before.is_primary() {
        let left = before.shard_slots().difference(routing(node).shard_slots());
        node.moves.departed = node.moves.departed.union(&left);
    }
}

pub fn review(node: &mut Node) {
    if node.moves.departed.is_empty() {
        return;
    }
    let (routing, database) = (routing(node), &node.store.keyspace[0]);
    let elsewhere =
        node.moves.departed.difference(routing.shard_slots()).difference(routing.importing());
    let stale = elsewhere.iter().filter(|&slot| database.slot_len(slot) > 0);
    if routing.is_primary() {
        let stale: SlotSet = stale.filter(|&slot| routing.owner(slot).is_some()).collect();
        node.moves.departed = SlotSet::new();
        drop_slots(node, &stale);
    } else {
        // Without a copy of this shard, the keys are another's, and no move has left them behind.
        node.moves.departed = stale.filter(|_| node.replication.has_whole_copy()).collect();
    }
}

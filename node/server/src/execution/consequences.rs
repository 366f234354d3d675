//! Passes what commands have changed to everyone who cares: watchers, caches, subscribers,
//! blocked clients, replicas and the AOF.

use slotwise_commands::{Event, Expiry};
use slotwise_settings::KeyspaceEvents;

use crate::clients::{self, tracking};
use crate::prelude::*;
use crate::{cluster, pubsub};

/// How a key past its deadline is treated by this node's own clients and timers.
#[inline]
pub fn own_expiry(node: &Node) -> Expiry {
    if node.replication.is_replica() || node.pause.holds_writes() {
        Expiry::Hide
    } else {
        Expiry::Delete
    }
}

/// Readies the store for changes that no client asked for, and returns whether they may be made.
pub fn prepare_own_writes(node: &mut Node) -> bool {
    node.store.expiry = own_expiry(node);
    node.store.expiry == Expiry::Delete
}

pub fn announce(node: &mut Node, author: Option<Handle>) {
    let mut events = std::mem::take(&mut node.store.journal.events);
    for Event { database, key, class, name, modifies } in events.drain(..) {
        let place = (database, key);
        if modifies {
            node.watches.key_changed(&place);
            node.blocked.key_changed(&place);
            if node.tracking.clients() > 0 {
                let by_server = class.intersects(KeyspaceEvents::EXPIRED | KeyspaceEvents::EVICTED);
                tracking::key_changed(node, &place.1, author.filter(|_| !by_server));
            }
        }
        if node.settings.notify_keyspace_events.intersects(class) {
            pubsub::notify(node, database, &place.1, name);
        }
    }
    events.shrink_to(64);
    node.store.journal.events = events;
}

/// For when whole databases are emptied or replaced.
pub fn databases_changed(node: &mut Node) {
    node.blocked.all_changed();
    if node.tracking.clients() > 0 {
        tracking::all_changed(node);
    }
}

/// Gives the recorded commands to the replicas and the AOF, and returns whether there were any.
#[inline]
pub fn propagate(node: &mut Node) -> bool {
    let propagates = node.store.journal.has_commands() && node.depth == 0;
    if propagates {
        node.store.journal.drain(|commands, durable| {
            // A replica passes on its primary's stream instead, byte for byte.
            if !node.replication.is_replica() {
                node.replication.append(commands);
            }
            if durable {
                node.persistence.aof.append(commands);
            }
            if node.moves.is_exporting() {
                node.moves.forward(commands, node.table, &mut node.store.keyspace[0]);
            }
        });
        cluster::report(node);
    }
    propagates
}

/// Ends a unit of work, unless it is part of a larger one.
#[inline]
pub fn settle(node: &mut Node) {
    if node.depth > 0 {
        return;
    }
    if !node.store.journal.events.is_empty() {
        announce(node, None);
    }
    propagate(node);
    if node.blocked.has_ready() {
        clients::serve_ready(node);
    }
    if node.tracking.clients() > 0 {
        tracking::broadcast(node);
        tracking::enforce_limit(node);
    }
    let listening =
        node.pubsub.clients() > 0 && node.settings.notify_keyspace_events != KeyspaceEvents::NONE;
    node.store.journal.observed =
        listening || node.watches.keys() + node.blocked.keys() + node.tracking.clients() > 0;
}

//! Passes what commands have changed to everyone who cares: watchers, caches, subscribers,
//! blocked clients, replicas and the AOF.

use slotwise_commands::{Expiry, Store};
use slotwise_settings::{AppendFsync, KeyspaceEvents};

use super::waits;
use crate::history::History;
use crate::moves::Moves;
use crate::node::Node;
use crate::pause::Pause;
use crate::persistence::aof::Aof;
use crate::replication::{Replication, acks};
use crate::{observers, tracking};

/// How a key past its deadline is treated by this node's own clients and timers.
#[inline]
pub fn own_expiry(replication: &Replication, pause: &Pause) -> Expiry {
    if replication.is_replica() || pause.holds_writes() { Expiry::Hide } else { Expiry::Delete }
}

/// Readies the store for changes that no client asked for, and returns whether they may be made.
pub fn prepare_own_writes(replication: &Replication, pause: &Pause, store: &mut Store) -> bool {
    store.expiry = own_expiry(replication, pause);
    store.expiry == Expiry::Delete
}

/// Gives the recorded commands to the replicas and the AOF, and returns whether there were any.
#[inline]
pub fn propagate(node: &mut Node) -> bool {
    let propagates = node.store.journal.has_commands() && node.depth == 0;
    if propagates {
        node.store.journal.drain(|commands, durable| {
            if durable {
                node.persistence.aof.append(commands, &node.history);
            }
            // A replica passes on its primary's stream instead, byte for byte.
            if !node.replication.is_replica() {
                node.replication.append(&mut node.history, commands);
            }
            if node.moves.is_exporting() {
                node.moves.forward(commands, node.table, &mut node.store.keyspace[0]);
            }
        });
        if let Some(database) =
            node.store.journal.selected().filter(|_| !node.replication.is_replica())
        {
            node.history.select(database);
        }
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
        observers::announce(
            &mut node.observers,
            &mut node.clients,
            &mut node.store,
            &node.settings,
            None,
        );
    }
    propagate(node);
    if node.observers.blocked.has_ready() {
        waits::serve_ready(node);
    }
    if node.observers.tracking.clients() > 0 {
        tracking::broadcast(&mut node.observers.tracking, &mut node.clients, &node.settings);
        tracking::enforce_limit(&mut node.observers.tracking, &mut node.clients, &node.settings);
    }
    let listening = node.observers.pubsub.clients() > 0
        && node.settings.notify_keyspace_events != KeyspaceEvents::NONE;
    node.store.journal.observed = listening
        || node.observers.watches.keys()
            + node.observers.blocked.keys()
            + node.observers.tracking.clients()
            > 0;
}

/// Decides whether commands must be recorded at all.
pub fn update_recording(moves: &Moves, history: &History, aof: &Aof, store: &mut Store) {
    store.journal.recording = history.has_backlog() || aof.is_on() || moves.is_exporting();
    store.journal.forget_selection();
}

/// Hands the gathered commands to the writer, and wakes whoever waits for earlier ones.
pub fn exchange_with_aof(node: &mut Node) {
    node.persistence.aof.unsynced.is_wanted = node.settings.appendfsync == AppendFsync::Always;
    node.persistence.aof.note_place(&node.history);
    let advance = node.persistence.aof.exchange(node.history.offset());
    if advance.frees_replies {
        node.clients.release();
    }
    if advance.synced_more {
        acks::aof_advanced(&mut node.acks());
    }
}

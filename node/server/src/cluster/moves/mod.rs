//! Atomic slot moves. The source copies slots while it serves them, forwards their changes, holds
//! their writes for the last moment, and has the target take them.
//!
//! The source drives a move through an ordinary connection, with `CLUSTER IMPORTSLOTS`:
//!
//! | Verb | The target |
//! |---|---|
//! | `BEGIN name source target slots` | empties the slots and hides them |
//! | `LOAD snapshot` | stores keys, or pieces of large ones |
//! | `APPLY commands` | runs changes to keys that it has been sent |
//! | `SYNC` | answers OK once its replicas and its AOF have all that, or else BEHIND |
//! | `TAKE` | claims the slots on the bus, and holds their writes |
//!
//! `CLUSTER ENDIMPORT` then tells it that the source has let go, or asks whether it has taken them.

mod arrivals;
mod changes;
pub mod command;
mod courier;
pub mod departures;
mod export;
pub mod import;
pub mod leftovers;
mod mover;
mod record;

use std::collections::VecDeque;

pub use arrivals::{HIDDEN_SLOTS, drop_slots};
use export::{Export, Phase};
use import::Import;
use record::Record;
use slotwise_keyspace::Database;
use slotwise_slot::{Slot, SlotSet};

use crate::execution::{Command, Table, borrowed};
use crate::prelude::*;

#[derive(Default)]
pub struct Moves {
    exports: Vec<Export>,
    imports: Vec<Import>,
    /// From the newest to the oldest.
    finished: VecDeque<Record>,
    /// The slots whose writes must wait, if there are any.
    held: Option<SlotSet>,
    orphans: arrivals::Orphans,
    departed: SlotSet,
    /// The ceded slots in which the files had keys.
    leftovers: SlotSet,
    /// Whether the bus waits to hear that writes are paused.
    owes_pause: bool,
}

impl Moves {
    #[inline]
    pub fn is_exporting(&self) -> bool {
        !self.exports.is_empty()
    }

    /// Keeps, of the commands that have just been recorded, those that a target needs.
    pub fn forward(&mut self, commands: &[u8], table: &Table, database: &mut Database) {
        changes::each(commands, table, |change| {
            self.exports.iter_mut().for_each(|export| export.note(&change, database));
        });
    }

    fn is_switching(&self) -> bool {
        self.exports.iter().any(|export| export.phase == Phase::Switching)
    }
}

/// Whether a command that writes must wait for a move.
#[inline]
pub fn holds(node: &Node, client: Handle, command: &Command, args: Args) -> bool {
    let Some(held) = &node.moves.held else { return false };
    let reaches = |command: &Command, args: Args| {
        // A script may use keys that it has not declared.
        let mut found = command.is(Flags::NO_MANDATORY_KEYS) || changes::empties_all(command);
        command.spec.for_each_key(args, |key, _| found |= held.contains(Slot::of(key)));
        found
    };
    match node.clients[client].transaction.as_ref().filter(|_| command.spec.name == "exec") {
        Some(queue) => {
            queue.commands.iter().any(|(command, args)| reaches(command, &borrowed(args)))
        }
        None => reaches(command, args),
    }
}

fn update_holds(node: &mut Node) {
    let exports = node.moves.exports.iter().filter_map(Export::held);
    let slots = exports.chain(node.moves.imports.iter().filter_map(Import::held));
    let held = slots.cloned().reduce(|all, more| all.union(&more));
    if node.moves.held != held {
        node.moves.held = held;
        node.clients.release();
    }
}

/// Tells the bus that writes are paused for a failover. That waits for slots which are changing
/// hands, or the successor could claim them back.
pub fn confirm_pause(node: &mut Node) {
    node.moves.owes_pause = node.moves.is_switching();
    if !node.moves.owes_pause {
        super::bus(node).paused(node.replication.offset());
    }
}

fn retire(node: &mut Node, record: Record) {
    node.moves.finished.push_front(record);
    node.moves.finished.truncate(node.settings.cluster_slot_migration_log_max_len);
    update_holds(node);
    if node.moves.owes_pause {
        confirm_pause(node);
    }
}

/// Runs every tick, and whenever the routing has changed.
pub fn review(node: &mut Node) {
    node.moves.exports.iter().for_each(Export::wake);
    import::review(node);
    arrivals::review(node);
    departures::review(node);
    leftovers::review(node);
}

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

pub mod arrivals;
pub mod changes;
pub mod command;
pub mod departures;
pub mod export;
pub mod import;
pub mod leftovers;
pub mod record;

use std::collections::VecDeque;

use slotwise_commands::{Args, Flags, Store};
use slotwise_keyspace::Database;
use slotwise_settings::Settings;
use slotwise_slot::{Slot, SlotSet};

use self::arrivals::Orphans;
use self::export::{Export, Phase};
use self::import::Import;
use self::record::{Ending, Record};
use crate::clients::{Client, Clients};
use crate::cluster::ClusterSide;
use crate::history::History;
use crate::table::{Command, Table, borrowed};

#[derive(Default)]
pub struct Moves {
    exports: Vec<Export>,
    imports: Vec<Import>,
    /// From the newest to the oldest.
    finished: VecDeque<Record>,
    /// The slots whose writes must wait, if there are any.
    held: Option<SlotSet>,
    orphans: Orphans,
    departed: SlotSet,
    /// The slots that this node has lost as a primary, since its last full sync.
    given_up: SlotSet,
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
        let is_whole = changes::each(commands, table, |change| {
            self.exports.iter_mut().for_each(|export| export.note(&change, database));
        });
        for export in self.exports.iter_mut().filter(|_| !is_whole) {
            export.stop = Some(Ending::Failed("a change could not be passed on".into()));
        }
    }

    fn is_switching(&self) -> bool {
        self.exports.iter().any(|export| export.phase == Phase::Switching)
    }

    pub fn wake_exports(&self) {
        self.exports.iter().for_each(Export::wake);
    }

    pub fn export(&mut self, name: &str) -> &mut Export {
        let export = self.exports.iter_mut().find(|export| export.record.name == name);
        export.expect("only its mover removes an export")
    }
}

/// The moves, with what decides whether one may begin, go on or must end.
pub struct Ledger<'a> {
    pub moves: &'a mut Moves,
    pub cluster: &'a ClusterSide,
    pub history: &'a History,
    pub clients: &'a mut Clients,
    pub store: &'a mut Store,
    pub settings: &'a Settings,
}

/// Whether a command that writes must wait for a move.
#[inline]
pub fn holds(moves: &Moves, client: &Client, command: &Command, args: Args) -> bool {
    let Some(held) = &moves.held else { return false };
    let reaches = |command: &Command, args: Args| {
        // A script may use keys that it has not declared.
        let mut found = command.is(Flags::NO_MANDATORY_KEYS) || changes::empties_all(command);
        command.spec.for_each_key(args, |key, _| found |= held.contains(Slot::of(key)));
        found
    };
    match client.transaction.as_ref().filter(|_| command.spec.name == "exec") {
        Some(queue) => {
            queue.commands.iter().any(|(command, args)| reaches(command, &borrowed(args)))
        }
        None => reaches(command, args),
    }
}

fn update_holds(moves: &mut Moves, clients: &mut Clients) {
    let exports = moves.exports.iter().filter_map(Export::held);
    let slots = exports.chain(moves.imports.iter().filter_map(Import::held));
    let held = slots.cloned().reduce(|all, more| all.union(&more));
    if moves.held != held {
        moves.held = held;
        clients.release();
    }
}

/// Tells the bus that writes are paused for a failover. That waits for slots which are changing
/// hands, or the successor could claim them back.
pub fn confirm_pause(moves: &mut Moves, history: &History, cluster: &ClusterSide) {
    moves.owes_pause = moves.is_switching();
    if !moves.owes_pause {
        cluster.bus.paused(history.position());
    }
}

fn retire(
    moves: &mut Moves,
    history: &History,
    clients: &mut Clients,
    cluster: &ClusterSide,
    settings: &Settings,
    record: Record,
) {
    moves.finished.push_front(record);
    moves.finished.truncate(settings.cluster_slot_migration_log_max_len);
    update_holds(moves, clients);
    if moves.owes_pause {
        confirm_pause(moves, history, cluster);
    }
}

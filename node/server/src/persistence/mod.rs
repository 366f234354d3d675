//! Snapshots and the append-only file: writing them, and loading them again.

pub mod aof;
pub mod dataset;
mod load;
mod replay;
mod saver;
pub mod snapshot;

pub use aof::Durability;
pub use load::{Loading, Reload, load_at_start, reload};
pub use saver::save_now;

use crate::admin::Fields;
use crate::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("save", 1, "admin noscript no_async_loading no_multi", "", "Saves a snapshot, and answers when it is on disk. Other clients go on.", saver::save),
    Row("bgsave", -1, "admin noscript no_async_loading", "", "Starts to save a snapshot.", saver::bgsave),
    Row("lastsave", 1, "loading stale fast @admin @dangerous !nondeterministic_output", "", "Returns when the last snapshot was saved.", saver::lastsave),
    Row("bgrewriteaof", 1, "admin noscript no_async_loading", "", "Starts to rewrite the AOF.", aof::bgrewriteaof),
];

/// Beyond these, writers wait for the disk or the replica instead of using more memory.
const MAX_HANDED_OVER: usize = 2 << 20;
const MAX_UNWRITTEN: usize = 32 << 20;

#[derive(Default)]
pub struct Persistence {
    /// Whether the data that the node started with has been loaded.
    pub has_started: bool,
    pub loading: Option<Loading>,
    pub saver: saver::Saver,
    pub aof: aof::Aof,
    open_snapshots: usize,
}

#[inline]
pub fn is_congested(node: &Node) -> bool {
    snapshots_are_behind(node) || node.persistence.aof.unwritten() > MAX_UNWRITTEN
}

#[inline]
pub fn snapshots_are_behind(node: &Node) -> bool {
    node.persistence.open_snapshots > 0 && node.store.keyspace.handed_over() > MAX_HANDED_OVER
}

/// Refuses writes while the disk cannot keep them.
#[inline]
pub fn check_disk(node: &Node) -> Outcome {
    match &node.persistence.saver.failure {
        Some(cause)
            if node.settings.stop_writes_on_bgsave_error && !node.settings.save.is_empty() =>
        {
            fail(format!(
                "MISCONF Writes are refused because the last snapshot could not be saved: {cause}. They resume after the next \
             one that can, or with stop-writes-on-bgsave-error no."
            ))
        }
        _ => node.persistence.aof.refusal().map_or(Ok(()), fail),
    }
}

/// Decides whether commands must be recorded at all.
pub fn update_recording(node: &mut Node) {
    node.store.journal.recording =
        node.replication.has_backlog() || node.persistence.aof.is_on() || node.moves.is_exporting();
    node.store.journal.forget_selection();
}

pub fn tick(node: &mut Node) {
    if let Some(loading) = &mut node.persistence.loading {
        return loading.log_progress();
    }
    if !node.replication.dropped_its_data() {
        saver::tick(node);
        aof::tick(node);
    }
}

pub fn report(node: &mut Node, fields: &mut Fields) {
    fields.flag("loading", node.persistence.loading.is_some()).flag("async_loading", false);
    node.persistence.loading.iter().for_each(|loading| loading.report(fields));
    node.persistence.saver.report(node.store.journal.changes, fields);
    node.persistence.aof.report(fields);
}

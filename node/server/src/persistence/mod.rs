//! Snapshots and the append-only file: their state, and when and what to write or load.

pub mod aof;
pub mod aside;
pub mod dataset;
pub mod loading;
pub mod recovery;
pub mod saver;
pub mod snapshot;

use slotwise_commands::{Outcome, Store, fail};
use slotwise_settings::Settings;

use self::aof::Aof;
use self::aside::Aside;
use self::loading::Loading;
use self::saver::Saver;
use crate::fields::Fields;

/// Beyond these, writers wait for the disk or the replica instead of using more memory.
const MAX_HANDED_OVER: usize = 2 << 20;
const MAX_UNWRITTEN: usize = 32 << 20;

#[derive(Default)]
pub struct Persistence {
    /// Whether the data that the node started with has been loaded.
    pub has_started: bool,
    pub loading: Option<Loading>,
    pub saver: Saver,
    pub aof: Aof,
    pub aside: Aside,
    pub open_snapshots: usize,
}

#[inline]
pub fn is_congested(persistence: &Persistence, store: &Store) -> bool {
    snapshots_are_behind(persistence, store) || persistence.aof.unwritten() > MAX_UNWRITTEN
}

#[inline]
pub fn snapshots_are_behind(persistence: &Persistence, store: &Store) -> bool {
    persistence.open_snapshots > 0 && store.keyspace.handed_over() > MAX_HANDED_OVER
}

/// Refuses writes while the disk cannot keep them.
#[inline]
pub fn check_disk(aof: &Aof, saver: &Saver, settings: &Settings) -> Outcome {
    match &saver.failure {
        Some(cause) if settings.stop_writes_on_bgsave_error && !settings.save.is_empty() => {
            fail(format!(
                "MISCONF Writes are refused because the last snapshot could not be saved: {cause}. They resume after the next \
             one that can, or with stop-writes-on-bgsave-error no."
            ))
        }
        _ => aof.refusal().map_or(Ok(()), fail),
    }
}

pub fn report(persistence: &Persistence, store: &Store, fields: &mut Fields) {
    fields.flag("loading", persistence.loading.is_some()).flag("async_loading", false);
    persistence.loading.iter().for_each(|loading| loading.report(fields));
    persistence.saver.report(store.journal.changes, fields);
    persistence.aof.report(fields);
}

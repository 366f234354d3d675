//! Turns a snapshot cursor into an RDB stream. The data thread only copies entries, a little at a
//! time; another thread encodes, compresses and writes them.

use std::io::{self, Write};

use slotwise_commands::{Store, Usage, codec};
use slotwise_host::thread;
use slotwise_keyspace::{Batch, Cursor, Database, Entry};
use slotwise_rdb::{self as rdb, KeyInfo, Version};
use slotwise_settings::{MaxmemoryPolicy, Settings};
use slotwise_slot::SlotSet;
use tokio::sync::mpsc;

use super::Persistence;
use crate::history::History;
use crate::scripting::Scripting;
use crate::system::{REDIS_VERSION, VERSION};

/// The bytes that the data thread copies between two turns of its clients.
pub const STEP: usize = 256 * 1024;

/// The auxiliary field of a snapshot that names its hidden slots.
pub const HIDDEN_SLOTS: &str = "slotwise-hidden-slots";

/// The one that names an AOF which lay on the disk, unused, when the snapshot was saved.
pub const UNUSED_AOF: &str = "slotwise-unused-aof";

/// The one that tells a replica of its primary's open slots, under Valkey's name for it.
pub const OPEN_SLOTS: &str = "cluster-slot-states";

/// The data as of one moment, to be written out on another thread.
pub struct Snapshot {
    options: rdb::Options,
    fields: Vec<(&'static str, String)>,
    libraries: Vec<Vec<u8>>,
    usage: Option<Usage>,
    /// Each batch comes with whether it is the last.
    batches: mpsc::Receiver<(Batch, bool)>,
}

/// How much keys have been used is worth keeping only for a policy that evicts by it.
pub fn kept_usage(store: &Store, settings: &Settings) -> Option<Usage> {
    let policy = settings.maxmemory_policy;
    let by_age = matches!(policy, MaxmemoryPolicy::AllkeysLru | MaxmemoryPolicy::VolatileLru);
    (policy.is_lfu() || by_age).then(|| store.usage())
}

#[inline]
pub fn key_info(entry: &Entry, usage: Option<Usage>) -> KeyInfo {
    KeyInfo {
        deadline: entry.deadline(),
        idle_seconds: usage
            .filter(|usage| !usage.lfu)
            .map(|usage| usage.idle_seconds(entry.usage()).into()),
        frequency: usage.filter(|usage| usage.lfu).map(|usage| usage.frequency(entry.usage())),
    }
}

impl Snapshot {
    pub fn name_open_slots(&mut self, slots: String) {
        self.fields.extend((!slots.is_empty()).then_some((OPEN_SLOTS, slots)));
    }

    pub fn name_unused_aof(&mut self, fingerprint: Option<String>) {
        self.fields.extend(fingerprint.map(|it| (UNUSED_AOF, it)));
    }

    pub fn write_to<W: Write>(mut self, out: W) -> io::Result<W> {
        let (mut writer, mut selected) = (rdb::Writer::new(out, self.options), None);
        self.fields.iter().try_for_each(|(name, value)| writer.aux(name, value))?;
        self.libraries.iter().try_for_each(|code| writer.function(code))?;
        loop {
            let (batch, is_last) = thread::wait(self.batches.recv())
                .ok_or(io::Error::other("the snapshot was cut short"))?;
            for (database, entry) in batch.entries() {
                if selected.replace(database) != Some(database) {
                    writer.select_db(database as u64);
                }
                if let Some(times) = codec::active_times(entry) {
                    writer.aux(codec::ACTIVE_TIMES, times)?;
                }
                codec::write(entry, writer.key(entry.key(), key_info(entry, self.usage)))?;
            }
            if is_last {
                return writer.finish();
            }
        }
    }
}

/// A snapshot, with the cursor whose batches it waits for and the way to send them.
pub struct Opened {
    pub snapshot: Snapshot,
    pub cursor: Cursor,
    pub sender: mpsc::Sender<(Batch, bool)>,
}

/// What a snapshot shows, and what decides whether one can be taken.
pub struct Subject<'a> {
    pub history: &'a History,
    pub persistence: &'a mut Persistence,
    pub scripting: &'a Scripting,
    pub store: &'a mut Store,
    pub settings: &'a Settings,
    /// How many transactions and scripts are running.
    pub depth: usize,
}

/// Takes a snapshot now. Returns None if too many are open, or in the middle of a transaction.
pub fn open(subject: &mut Subject) -> Option<Opened> {
    let Subject { history, persistence, scripting, store, settings, depth } = subject;
    if *depth > 0 {
        return None;
    }
    let cursor = store.keyspace.open_snapshot(&SlotSet::full())?;
    let (sender, batches) = mpsc::channel(4);
    persistence.open_snapshots += 1;
    let libraries = scripting.library_sources();
    let is_plain =
        libraries.is_empty() && !store.keyspace.databases().iter().any(Database::has_held_streams);
    let version = if is_plain { Version::V9 } else { Version::V10 };
    let mut fields = vec![
        ("redis-ver", REDIS_VERSION.into()),
        ("slotwise-ver", VERSION.into()),
        ("ctime", (store.now() / 1000).to_string()),
    ];
    fields.extend(history.origin().into_iter().flat_map(|origin| origin.fields()));
    let hidden = store.keyspace[0].hidden();
    fields.extend((!hidden.is_empty()).then(|| (HIDDEN_SLOTS, hidden.to_string())));
    let options =
        rdb::Options { version, compress: settings.rdbcompression, checksum: settings.rdbchecksum };
    let snapshot =
        Snapshot { options, fields, libraries, usage: kept_usage(store, settings), batches };
    Some(Opened { snapshot, cursor, sender })
}

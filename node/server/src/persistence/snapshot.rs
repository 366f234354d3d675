//! Turns a snapshot cursor into an RDB stream. The data thread only copies entries, a little at a
//! time; another thread encodes, compresses and writes them.

use std::io::{self, Write};

use slotwise_commands::{Usage, codec};
use slotwise_keyspace::{Batch, Cursor, Database, Entry};
use slotwise_rdb::{self as rdb, KeyInfo, Version};
use slotwise_settings::MaxmemoryPolicy;
use slotwise_slot::SlotSet;
use tokio::sync::mpsc;

use crate::cluster::moves::HIDDEN_SLOTS;
use crate::node::{REDIS_VERSION, VERSION};
use crate::prelude::*;

/// The bytes that the data thread copies between two turns of its clients.
pub const STEP: usize = 256 * 1024;

/// The data as of one moment, to be written out on another thread.
pub struct Snapshot {
    options: rdb::Options,
    fields: Vec<(&'static str, String)>,
    libraries: Vec<Vec<u8>>,
    usage: Option<Usage>,
    /// Each batch comes with whether it is the last.
    batches: mpsc::Receiver<(Batch, bool)>,
}

/// Takes a snapshot now, and has `consume` run on a thread of its own. Returns None if too many
/// are open, or in the middle of a transaction.
pub fn start<T: Send + 'static, C: FnOnce(Snapshot) -> io::Result<T> + Send + 'static>(
    node: &mut Node,
    consume: C,
) -> Option<impl Future<Output = io::Result<T>> + use<T, C>> {
    if node.depth > 0 {
        return None;
    }
    let cursor = node.store.keyspace.open_snapshot(&SlotSet::full())?;
    let (sender, batches) = mpsc::channel(4);
    node.persistence.open_snapshots += 1;
    slotwise_host::task::spawn(pump(node.shared, cursor, sender));

    let libraries = node.scripting.library_sources();
    let is_plain = libraries.is_empty()
        && !node.store.keyspace.databases().iter().any(Database::has_held_streams);
    let (version, settings) = (if is_plain { Version::V9 } else { Version::V10 }, &node.settings);
    let mut fields = vec![
        ("redis-ver", REDIS_VERSION.into()),
        ("slotwise-ver", VERSION.into()),
        ("ctime", (node.store.now() / 1000).to_string()),
    ];
    fields.extend(node.replication.origin().into_iter().flat_map(|origin| origin.fields()));
    let hidden = node.store.keyspace[0].hidden();
    fields.extend((!hidden.is_empty()).then(|| (HIDDEN_SLOTS, hidden.to_string())));
    let options =
        rdb::Options { version, compress: settings.rdbcompression, checksum: settings.rdbchecksum };
    let snapshot = Snapshot { options, fields, libraries, usage: kept_usage(node), batches };
    Some(slotwise_host::thread::run("snapshot", move || {
        slotwise_host::thread::lower_priority();
        consume(snapshot)
    }))
}

/// How much keys have been used is worth keeping only for a policy that evicts by it.
pub fn kept_usage(node: &Node) -> Option<Usage> {
    let policy = node.settings.maxmemory_policy;
    let by_age = matches!(policy, MaxmemoryPolicy::AllkeysLru | MaxmemoryPolicy::VolatileLru);
    (policy.is_lfu() || by_age).then(|| node.store.usage())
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

/// Winds up a cursor that nobody wants any more.
pub fn abandon(shared: Shared, cursor: Cursor) {
    shared.with(|node| node.persistence.open_snapshots += 1);
    slotwise_host::task::spawn(pump(shared, cursor, mpsc::channel(1).0));
}

async fn pump(shared: Shared, cursor: Cursor, sender: mpsc::Sender<(Batch, bool)>) {
    let mut next = Some(cursor);
    while let Some(cursor) = next {
        let room = sender.reserve().await;
        next = shared.with(|node| {
            if super::snapshots_are_behind(node) {
                node.clients.release();
            }
            if room.is_err() {
                node.store.keyspace.abandon(&cursor);
            }
            let (batch, next) = node.store.keyspace.advance(cursor, STEP);
            room.into_iter()
                .zip([batch])
                .for_each(|(room, batch)| room.send((batch, next.is_none())));
            next
        });
        slotwise_host::task::yield_now().await;
    }
    shared.with(|node| node.persistence.open_snapshots -= 1);
}

impl Snapshot {
    pub fn write_to<W: Write>(mut self, out: W) -> io::Result<W> {
        let (mut writer, mut selected) = (rdb::Writer::new(out, self.options), None);
        self.fields.iter().try_for_each(|(name, value)| writer.aux(name, value))?;
        self.libraries.iter().try_for_each(|code| writer.function(code))?;
        loop {
            let (batch, is_last) = slotwise_host::thread::wait(self.batches.recv())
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

//! The ways in which data leaves a node and comes back, each used as the server uses it.

use std::sync::Arc;

use slotwise_commands::{Expiry, FAMILIES, Outcome, Store, codec};
use slotwise_keyspace::{Entry, Millis};
use slotwise_rdb::{KeyInfo, Options, PayloadReader, Reader, Record, Value, Version, Writer};
use slotwise_resp::{Limits, Reply, Requests};
use slotwise_settings::Settings;

use crate::state::{describe, describe_all, entries};

pub const START: Millis = 4_000_000_000_000;

pub struct Node {
    pub store: Store,
}

pub fn show(command: &[impl AsRef<[u8]>]) -> String {
    let word = |word: &[u8]| format!("'{:.60}' ", word.escape_ascii().to_string());
    command.iter().take(16).map(|each| word(each.as_ref())).collect()
}

impl Node {
    pub fn primary() -> Node {
        // Short strings keep the largest offsets cheap to reach.
        let settings = Settings { proto_max_bulk_len: 100_000, ..Settings::default() };
        let mut store = Store::new(Arc::new(settings), START);
        store.journal.recording = true;
        Node { store }
    }

    /// It runs much later, and has other limits than its primary.
    pub fn replica() -> Node {
        let settings =
            Settings { proto_max_bulk_len: 10, stream_node_max_entries: 2, ..Settings::default() };
        let mut store = Store::new(Arc::new(settings), 2 * START);
        store.expiry = Expiry::Ignore;
        Node { store }
    }

    pub fn pass_time(&mut self, millis: Millis) {
        self.store.set_time(self.store.now() + millis);
    }

    pub fn run(&mut self, command: &[impl AsRef<[u8]>]) -> Outcome {
        let args: Vec<&[u8]> = command.iter().map(AsRef::as_ref).collect();
        let is_named = |name: &str| {
            name.split('|')
                .zip(&args)
                .all(|(word, given)| word.as_bytes().eq_ignore_ascii_case(given))
        };
        let row = FAMILIES.iter().flat_map(|family| family.rows).find(|row| is_named(row.0));
        let row = row.unwrap_or_else(|| panic!("{} is no command", show(command)));
        let (given, arity) = (args.len() as i32, row.1);
        assert!(given == arity || (arity < 0 && given >= -arity), "the arity of {}", show(command));
        self.store.run(row.5, &args, None, &mut Reply::default())
    }

    pub fn run_line(&mut self, line: &str) -> Outcome {
        self.run(&line.split(' ').collect::<Vec<_>>())
    }

    /// What the replicas and the AOF have not had yet.
    pub fn take_recorded(&mut self) -> Vec<u8> {
        let mut recorded = Vec::new();
        self.store.journal.drain(|commands, _| recorded.extend(commands));
        recorded
    }

    pub fn replay(&mut self, recorded: &[u8], context: &str) {
        let mut requests = Requests::default();
        requests.buffer_mut().extend(recorded);
        while requests.parse(1, Limits::NONE).is_ok() && requests.ready() > 0 {
            match requests.get(0).arguments().collect::<Vec<_>>()[..] {
                [b"MULTI" | b"EXEC"] => {}
                [b"SELECT", number] => {
                    self.store.selected = self.store.database_number(number).unwrap()
                }
                ref command => self.run(command).unwrap_or_else(|stop| {
                    panic!("replaying {} gave {stop:?}: {context}", show(command))
                }),
            }
            requests.advance();
        }
        assert_eq!(requests.buffered(), 0, "the recorded commands are whole: {context}");
    }
}

fn writer(version: Version) -> Writer<Vec<u8>> {
    Writer::new(Vec::new(), Options { version, compress: true, checksum: true })
}

fn key_info(entry: &Entry) -> KeyInfo {
    KeyInfo { deadline: entry.deadline(), ..KeyInfo::default() }
}

pub fn snapshot(store: &Store) -> Vec<u8> {
    let mut writer = writer(Version::V10);
    for (database, entry) in entries(store) {
        writer.select_db(database as u64);
        if let Some(times) = codec::active_times(entry) {
            writer.aux(codec::ACTIVE_TIMES, times).unwrap();
        }
        codec::write(entry, writer.key(entry.key(), key_info(entry))).unwrap();
    }
    writer.finish().unwrap()
}

/// The pieces of a slot move, small enough that most values have several.
fn parcel(store: &Store) -> Vec<u8> {
    let mut writer = writer(Version::V11);
    for (database, entry) in entries(store) {
        writer.select_db(database as u64);
        codec::in_pieces(entry, 1000, |piece, _| piece(writer.key(entry.key(), key_info(entry))))
            .unwrap();
    }
    writer.finish().unwrap()
}

/// Reads a snapshot or a parcel.
pub fn load(bytes: &[u8], context: &str) -> Store {
    let (mut store, mut reader) = (Node::replica().store, Reader::new(bytes).unwrap());
    let (mut database, mut times) = (0, Vec::new());
    while let Some(record) = reader.next_record().unwrap_or_else(|e| panic!("{e}: {context}")) {
        match record {
            Record::SelectDb(number) => database = number as usize,
            Record::Aux { value, .. } => times = value.to_vec(),
            Record::Function(_) => {}
            Record::Key { key, info, mut value } => {
                if let Value::Stream(stream) = &mut value {
                    codec::restore_active_times(stream, &std::mem::take(&mut times));
                }
                let (key, database) =
                    (store.keyspace.layout().key(key), &mut store.keyspace[database]);
                match database.edit(key) {
                    Some(begun) => codec::extend(begun, &value).expect(context),
                    None => _ = database.insert(key, codec::read(key.bytes, &value, info.deadline)),
                }
            }
        }
    }
    store
}

pub fn assert_survives(store: &Store, context: &str) {
    let expected = describe_all(store, true);
    for (way, bytes) in [("snapshot", snapshot(store)), ("slot move", parcel(store))] {
        let context = format!("{way}: {context}");
        assert_eq!(describe_all(&load(&bytes, &context), true), expected, "{context}");
    }
    for (_, entry) in entries(store) {
        let (payload, mut reader) = (codec::dump(entry, true).unwrap(), PayloadReader::default());
        let value = reader.restore(&payload).unwrap_or_else(|e| panic!("DUMP: {e:?}: {context}"));
        let restored = codec::read(entry.key(), &value, entry.deadline());
        assert_eq!(describe(&restored, true), describe(entry, true), "DUMP: {context}");
    }
}

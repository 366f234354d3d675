//! All that a store holds, as text, read from the values themselves and not through the codec.

use std::collections::BTreeMap;

use slotwise_commands::Store;
use slotwise_keyspace::Entry;
use slotwise_keyspace::value::stream::{Log, StreamId};
use slotwise_keyspace::value::{Hash, List, Set, SortedSet, Stream, Text, Typed};

/// Long strings are summed up, so that a difference can be read.
fn brief(bytes: &[u8]) -> String {
    if bytes.len() <= 40 {
        return format!("'{}'", bytes.escape_ascii());
    }
    let mut hasher = std::hash::DefaultHasher::new();
    std::hash::Hasher::write(&mut hasher, bytes);
    format!("<{} bytes {:x}>", bytes.len(), std::hash::Hasher::finish(&hasher))
}

fn sorted(rows: impl Iterator<Item = String>) -> Vec<String> {
    let mut rows: Vec<_> = rows.collect();
    rows.sort();
    rows
}

fn describe_stream(log: &Log, with_times: bool) -> Vec<String> {
    let mut rows = vec![format!("{} {} {}", log.last_id, log.max_deleted_id, log.entries_added)];
    for record in log.range(StreamId::MIN, StreamId::MAX) {
        rows.push(format!("{} {}", record.id, record.fields().map(brief).collect::<String>()));
    }
    for (name, group) in &log.groups {
        rows.push(format!("group {} {} {:?}", brief(name), group.last_id, group.entries_read));
        for (name, consumer) in group.consumers() {
            let times = with_times.then_some((consumer.seen_at, consumer.active_at));
            rows.push(format!("consumer {} {:?} {times:?}", brief(name), consumer.pending()));
        }
        for (id, pending) in group.pending() {
            let (holder, time) = (brief(&pending.consumer), pending.delivered_at);
            rows.push(format!("pending {id} {holder} {} {time}", pending.deliveries));
        }
    }
    rows
}

pub fn describe(entry: &Entry, with_times: bool) -> String {
    let rows = if let Some(string) = Text::of(entry) {
        vec![brief(string.bytes())]
    } else if let Some(list) = List::of(entry) {
        list.iter_from(0).map(brief).collect()
    } else if let Some(set) = Set::of(entry) {
        sorted(set.iter().map(brief))
    } else if let Some(hash) = Hash::of(entry) {
        sorted(hash.iter().map(|(field, value)| brief(field) + &brief(value)))
    } else if let Some(set) = SortedSet::of(entry) {
        // As in Redis, only a large set keeps the sign of a zero, and the two zeros are equal.
        set.iter().map(|(member, score)| format!("{} {:?}", brief(member), score + 0.0)).collect()
    } else {
        describe_stream(Stream::of(entry).expect("there are six types"), with_times)
    };
    format!("{} until {:?}: {}", entry.kind().name(), entry.deadline(), rows.join(", "))
}

pub fn entries(store: &Store) -> impl Iterator<Item = (usize, &Entry)> {
    let databases = store.keyspace.databases().iter().enumerate();
    databases.flat_map(|(number, database)| database.iter().map(move |entry| (number, entry)))
}

pub fn describe_all(store: &Store, with_times: bool) -> BTreeMap<(usize, String), String> {
    entries(store)
        .map(|(number, entry)| ((number, brief(entry.key())), describe(entry, with_times)))
        .collect()
}

/// When a consumer was last seen or active is each node's own.
pub fn assert_same_but_for_times(primary: &Store, replica: &Store, context: &str) {
    assert_eq!(describe_all(primary, false), describe_all(replica, false), "replay: {context}");
}

/// The records added, those read by the first group, and the deliveries of its first pending one.
pub fn stream_counts(store: &Store, key: &[u8]) -> [Option<u64>; 3] {
    let log = store.alive(0, key).and_then(Stream::of).expect("there is a stream");
    let group = log.groups.values().next().expect("it has a group");
    let deliveries = group.pending().values().next().map(|pending| pending.deliveries);
    [Some(log.entries_added), group.entries_read, deliveries]
}

//! Entries to and from the RDB format.

use std::io::{self, Write};

use slotwise_keyspace::value::stream::{BlockLimits, Group, Log, StreamId};
use slotwise_keyspace::value::{End, Hash, List, Set, SortedSet, Stream, Text, Typed};
use slotwise_keyspace::{Entry, Millis};
use slotwise_rdb::{self as rdb, Value, ValueWriter};

pub fn write<W: Write>(entry: &Entry, out: ValueWriter<W>) -> io::Result<()> {
    if let Some(string) = Text::of(entry) {
        out.string(string.bytes())
    } else if let Some(list) = List::of(entry) {
        out.list(list.count(), list.iter_from(0))
    } else if let Some(set) = Set::of(entry) {
        out.set(set.count(), set.iter())
    } else if let Some(hash) = Hash::of(entry) {
        out.hash(hash.count(), hash.iter())
    } else if let Some(set) = SortedSet::of(entry) {
        out.sorted_set(set.count(), set.iter())
    } else {
        let stream = Stream::of(entry).expect("there are six types");
        let records = stream
            .range(StreamId::MIN, StreamId::MAX)
            .map(|record| (stored(record.id), record.fields()));
        out.stream(stream.count() as usize, records, &stream_state(stream))
    }
}

/// The payload of DUMP.
pub fn dump(entry: &Entry, compress: bool) -> io::Result<Vec<u8>> {
    rdb::dump(compress, |out| write(entry, out))
}

#[inline]
pub fn read(key: &[u8], value: &Value, deadline: Option<Millis>) -> Entry {
    fn build<T: Typed>(key: &[u8], fill: impl FnOnce(&mut T)) -> Entry {
        let mut value = T::new(key);
        fill(&mut value);
        value.into_entry()
    }
    let entry = match value {
        Value::String(bytes) => return Entry::string(key, bytes, deadline),
        Value::List(elements) => build(key, |list: &mut List| {
            elements.iter().for_each(|element| list.push(End::Right, element))
        }),
        Value::Set(members) => {
            build(key, |set: &mut Set| members.iter().for_each(|member| _ = set.insert(member)))
        }
        Value::Hash(fields) => build(key, |hash: &mut Hash| {
            fields.pairs().for_each(|(field, value)| _ = hash.insert(field, value))
        }),
        Value::SortedSet(members, scores) => build(key, |set: &mut SortedSet| {
            members.iter().zip(*scores).for_each(|(member, &score)| set.insert(member, score))
        }),
        Value::Stream(stored) => build(key, |stream: &mut Stream| fill_stream(stream, stored)),
    };
    if deadline.is_some() { entry.copy_as(key, deadline) } else { entry }
}

fn stored(StreamId { ms, seq }: StreamId) -> rdb::StreamId {
    rdb::StreamId { ms, seq }
}

fn loaded(rdb::StreamId { ms, seq }: rdb::StreamId) -> StreamId {
    StreamId { ms, seq }
}

fn stream_state(log: &Log) -> rdb::StreamState {
    let groups = log.groups.iter().map(|(name, group)| {
        let consumers = group.consumers().iter().map(|(name, consumer)| rdb::Consumer {
            name: name.to_vec(),
            seen_time: consumer.seen_at,
            active_time: consumer.active_at.unwrap_or(-1),
        });
        let consumers: Vec<_> = consumers.collect();
        let pending = group.pending().iter().map(|(&id, pending)| rdb::Pending {
            id: stored(id),
            consumer: consumers.partition_point(|consumer| *consumer.name < *pending.consumer),
            delivery_time: pending.delivered_at,
            delivery_count: pending.deliveries,
        });
        let (name, pending) = (name.clone(), pending.collect());
        rdb::Group {
            name,
            last_delivered_id: stored(group.last_id),
            entries_read: group.entries_read,
            consumers,
            pending,
        }
    });
    let (last_id, max_deleted_id) = (stored(log.last_id), stored(log.max_deleted_id));
    rdb::StreamState {
        last_id,
        max_deleted_id,
        entries_added: log.entries_added,
        groups: groups.collect(),
    }
}

fn fill_stream(log: &mut Log, rdb::Stream { entries, state }: &rdb::Stream) {
    for entry in entries {
        log.append(
            loaded(entry.id),
            &entry.fields.iter().map(Vec::as_slice).collect::<Vec<_>>(),
            BlockLimits::default(),
        );
    }
    (log.last_id, log.max_deleted_id) = (loaded(state.last_id), loaded(state.max_deleted_id));
    log.entries_added = state.entries_added;
    for stored in &state.groups {
        let mut group = Group::new(loaded(stored.last_delivered_id), stored.entries_read);
        for consumer in &stored.consumers {
            group.consumer(&consumer.name, consumer.seen_time).active_at =
                Some(consumer.active_time).filter(|&time| time >= 0);
        }
        for pending in &stored.pending {
            group.assign(
                loaded(pending.id),
                &stored.consumers[pending.consumer].name,
                pending.delivery_time,
                pending.delivery_count,
            );
        }
        log.groups.insert(stored.name.clone(), group.into());
    }
}

/// The name of an auxiliary field that comes before a stream. Snapshots are written in version 10,
/// which Redis 7.0 can load and which has no place for the times when consumers were last active.
pub const ACTIVE_TIMES: &str = "slotwise-active-times";

pub fn active_times(entry: &Entry) -> Option<Vec<u8>> {
    let consumers = Stream::of(entry)?.groups.values().flat_map(|group| group.consumers().values());
    let times: Vec<u8> =
        consumers.flat_map(|consumer| consumer.active_at.unwrap_or(-1).to_le_bytes()).collect();
    (!times.is_empty()).then_some(times)
}

pub fn restore_active_times(stream: &mut rdb::Stream, times: &[u8]) {
    let consumers = stream.state.groups.iter_mut().flat_map(|group| &mut group.consumers);
    consumers
        .zip(times.as_chunks().0)
        .for_each(|(consumer, &time)| consumer.active_time = i64::from_le_bytes(time));
}

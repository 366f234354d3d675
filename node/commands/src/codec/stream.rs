//! A stream's ids, counters and groups to and from the RDB format.

use std::io::{self, Write};

use slotwise_keyspace::Entry;
use slotwise_keyspace::value::stream::{BlockLimits, Group, Log, StreamId};
use slotwise_keyspace::value::{Stream, Typed};
use slotwise_rdb as rdb;

pub fn stored(StreamId { ms, seq }: StreamId) -> rdb::StreamId {
    rdb::StreamId { ms, seq }
}

pub fn loaded(rdb::StreamId { ms, seq }: rdb::StreamId) -> StreamId {
    StreamId { ms, seq }
}

pub fn stream_state(log: &Log) -> rdb::StreamState {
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

pub fn write_stream(
    log: &Log,
    state: &rdb::StreamState,
    out: rdb::ValueWriter<impl Write>,
) -> io::Result<()> {
    let records = log.range(StreamId::MIN, StreamId::MAX);
    out.stream(
        log.count() as usize,
        records.map(|record| (stored(record.id), record.fields())),
        state,
    )
}

pub fn fill_stream(log: &mut Log, rdb::Stream { entries, state }: &rdb::Stream) {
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

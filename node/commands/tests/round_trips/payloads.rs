//! Payloads for RESTORE that are well formed, but that no server would have written.

use fastrand::Rng;
use slotwise_rdb::{Consumer, Group, Pending, StreamId, StreamState, dump};

use crate::extremes::{NAMES, pick};

const COUNTS: &[u64] = &[0, 1, 3, i64::MAX as u64 - 1, i64::MAX as u64, 1 << 63, u64::MAX];
const TIMES: &[i64] = &[i64::MIN, -2, -1, 0, 1, i64::MAX];
const SCORES: &[f64] = &[0.0, -0.0, 5e-324, f64::MAX, f64::INFINITY, f64::NEG_INFINITY, f64::NAN];

fn id(rng: &mut Rng) -> StreamId {
    StreamId { ms: pick(rng, COUNTS), seq: pick(rng, COUNTS) }
}

fn rising_ids(rng: &mut Rng) -> Vec<StreamId> {
    let mut ids: Vec<_> = (0..rng.usize(..6)).map(|_| id(rng)).collect();
    ids.sort();
    ids.dedup();
    ids
}

fn group(rng: &mut Rng, name: &str, entries: &[StreamId]) -> Group {
    let consumers = ["c", ""].map(|name| Consumer {
        name: name.into(),
        seen_time: pick(rng, TIMES),
        active_time: pick(rng, TIMES),
    });
    let held = if rng.bool() { entries.to_vec() } else { rising_ids(rng) };
    let pending = held.into_iter().map(|id| Pending {
        id,
        consumer: rng.usize(..2),
        delivery_time: pick(rng, TIMES),
        delivery_count: pick(rng, COUNTS),
    });
    Group {
        pending: pending.collect(),
        name: name.into(),
        last_delivered_id: id(rng),
        entries_read: Some(pick(rng, COUNTS)),
        consumers: consumers.into(),
    }
}

pub fn stream(rng: &mut Rng) -> Vec<u8> {
    let ids = rising_ids(rng);
    let state = StreamState {
        last_id: id(rng).max(ids.last().copied().unwrap_or_default()),
        max_deleted_id: id(rng),
        entries_added: pick(rng, COUNTS),
        groups: ["g", ""][..rng.usize(..3)].iter().map(|name| group(rng, name, &ids)).collect(),
    };
    let entries: Vec<_> =
        ids.iter().map(|&id| (id, [pick(rng, NAMES), pick(rng, NAMES)])).collect();
    dump(true, |out| out.stream(entries.len(), entries, &state)).unwrap()
}

/// Of any type. A collection may be empty, or repeat its members.
pub fn any(rng: &mut Rng) -> Vec<u8> {
    let count = pick(rng, &[0, 1, 4, 200]);
    let names: Vec<_> = (0..count).map(|_| pick(rng, NAMES)).collect();
    let scores = &SCORES[..SCORES.len() - usize::from(count > 1)];
    let payload = match rng.u8(..6) {
        0 => dump(true, |out| out.string(names.concat().as_bytes())),
        1 => dump(true, |out| out.list(count, &names)),
        2 => dump(true, |out| out.set(count, &names)),
        3 => dump(true, |out| out.hash(count, names.iter().map(|name| (name, pick(rng, NAMES))))),
        4 => dump(true, |out| {
            out.sorted_set(count, names.iter().map(|name| (name, pick(rng, scores))))
        }),
        _ => return stream(rng),
    };
    payload.unwrap()
}

//! How far a group has read and how far it lags, where deletions leave that knowable.

use slotwise_keyspace::value::stream::{Group, Log, StreamId, one_more};

/// How many records were ever added up to an id.
fn added_up_to(log: &Log, id: StreamId) -> Option<u64> {
    if log.entries_added == 0 || id == log.last_id || (log.count() == 0 && id < log.last_id) {
        return Some(log.entries_added);
    }
    let first = log.first_id();
    let unbroken = log.max_deleted_id < first && (id == StreamId::MIN || log.max_deleted_id <= id);
    (unbroken && id <= first)
        .then(|| log.entries_added.saturating_sub(log.count()) + u64::from(id == first))
}

/// The group's own count, unless records ahead of it have been deleted.
fn trusted_count(log: &Log, read: Option<u64>, position: StreamId) -> Option<u64> {
    let deleted_ahead =
        log.count() > 0 && log.max_deleted_id != StreamId::MIN && log.max_deleted_id >= position;
    read.filter(|_| !deleted_ahead)
}

/// The count for a group at `position` that goes on to read the record `next`.
pub fn after_reading(
    log: &Log,
    read: Option<u64>,
    position: StreamId,
    next: StreamId,
) -> Option<u64> {
    let untrimmed = position >= log.first_id();
    trusted_count(log, read, position)
        .filter(|_| untrimmed)
        .map(one_more)
        .or_else(|| added_up_to(log, next))
}

pub fn lag(log: &Log, group: &Group) -> Option<i64> {
    let read =
        trusted_count(log, group.entries_read, group.last_id).filter(|_| log.entries_added > 0);
    Some(log.entries_added.wrapping_sub(read.or_else(|| added_up_to(log, group.last_id))?) as i64)
}

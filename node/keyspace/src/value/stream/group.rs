//! A consumer group: how far it has read, and which consumer holds each unacknowledged record.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::StreamId;
use crate::Millis;

#[derive(Clone, Default)]
pub struct Group {
    pub last_id: StreamId,
    /// Unknown after the group was moved, or when deletions make it so.
    pub entries_read: Option<u64>,
    pending: BTreeMap<StreamId, Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

#[derive(Clone)]
pub struct Pending {
    pub consumer: Arc<[u8]>,
    pub delivered_at: Millis,
    pub deliveries: u64,
}

#[derive(Clone)]
pub struct Consumer {
    pub seen_at: Millis,
    /// When it last got a record.
    pub active_at: Option<Millis>,
    pending: BTreeSet<StreamId>,
}

impl Consumer {
    pub fn pending(&self) -> &BTreeSet<StreamId> {
        &self.pending
    }
}

impl Group {
    pub fn new(last_id: StreamId, entries_read: Option<u64>) -> Group {
        Group { last_id, entries_read, ..Group::default() }
    }

    pub fn pending(&self) -> &BTreeMap<StreamId, Pending> {
        &self.pending
    }

    pub fn consumers(&self) -> &BTreeMap<Arc<[u8]>, Consumer> {
        &self.consumers
    }

    /// A consumer that has just been seen, and is added if it is new.
    pub fn consumer(&mut self, name: &[u8], seen_at: Millis) -> &mut Consumer {
        let new = || Consumer { seen_at, active_at: None, pending: BTreeSet::new() };
        let consumer = self.consumers.entry(name.into()).or_insert_with(new);
        consumer.seen_at = seen_at;
        consumer
    }

    /// Returns how many records the consumer held.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        Some(consumer.pending.iter().filter_map(|id| self.pending.remove(id)).count())
    }

    /// Gives a record to a consumer of this group, and takes it from any other.
    pub fn assign(&mut self, id: StreamId, name: &[u8], delivered_at: Millis, deliveries: u64) {
        self.acknowledge(id);
        let consumer =
            Arc::clone(self.consumers.get_key_value(name).expect("the consumer exists").0);
        self.pending.insert(id, Pending { consumer, delivered_at, deliveries });
        self.consumers.get_mut(name).expect("the consumer exists").pending.insert(id);
    }

    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        let Some(pending) = self.pending.remove(&id) else { return false };
        self.consumers
            .get_mut(&pending.consumer)
            .is_some_and(|consumer| consumer.pending.remove(&id))
    }
}

//! The virtual clock, and what is due to happen.

use std::collections::{BTreeMap, VecDeque};

use slotwise_cluster::Millis;

/// Events of the same millisecond happen in the order in which they were planned.
pub(crate) struct Agenda<E> {
    now: Millis,
    due: BTreeMap<Millis, VecDeque<E>>,
}

impl<E> Agenda<E> {
    pub fn new() -> Agenda<E> {
        Agenda { now: 0, due: BTreeMap::new() }
    }

    pub fn now(&self) -> Millis {
        self.now
    }

    pub fn plan(&mut self, delay: Millis, event: E) {
        self.due.entry(self.now + delay).or_default().push_back(event);
    }

    /// Jumps to the next event, or to `limit` if that comes first.
    pub fn next(&mut self, limit: Millis) -> Option<E> {
        let Some(mut entry) = self.due.first_entry().filter(|entry| *entry.key() <= limit) else {
            self.now = limit;
            return None;
        };
        self.now = *entry.key();
        let event = entry.get_mut().pop_front();
        if entry.get().is_empty() {
            entry.remove();
        }
        event
    }
}

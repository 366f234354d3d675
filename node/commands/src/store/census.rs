//! Knows the memory of each slot, by measuring a few entries at a time in the background.

use slotwise_keyspace::{Database, Entry};
use slotwise_slot::Slot;

use super::Store;

/// How many entries one step measures.
const STEP: usize = 4000;

#[derive(Default)]
pub struct Census {
    /// The entries and bytes that each slot had when it was last measured.
    slots: Vec<(usize, usize)>,
    /// The slot in hand, the cursor within it, and its entries and bytes so far.
    slot: usize,
    cursor: u64,
    sum: (usize, usize),
    /// The counts of changes and of keys when the present round began.
    seen: (u64, usize),
}

impl Census {
    pub fn step(&mut self, store: &Store) {
        let (database, mut budget) = (&store.keyspace[0], STEP);
        let now = (store.journal.changes, database.len());
        if (self.slot, self.cursor) == (0, 0) && std::mem::replace(&mut self.seen, now) == now {
            return;
        }
        self.slots.resize(Slot::COUNT, (0, 0));
        while budget > 0
            && let Some(slot) = Slot::new(self.slot)
        {
            let (entries, next) = database.scan_slot(slot, self.cursor, budget);
            for entry in entries {
                self.sum = (self.sum.0 + 1, self.sum.1 + entry.memory());
                budget = budget.saturating_sub(if entry.is_large() { 16 } else { 1 });
            }
            self.cursor = next;
            if next == 0 {
                self.slots[self.slot] = std::mem::take(&mut self.sum);
                self.slot += 1;
            }
        }
        self.slot %= Slot::COUNT;
    }

    /// The slot's present keys, at the average size that its keys had when they were measured.
    pub fn bytes(&self, database: &Database, slot: Slot) -> usize {
        let keys = database.slot_len(slot);
        match self.slots.get(slot.index()) {
            Some(&(entries @ 1.., bytes)) => {
                (bytes as u128 * keys as u128 / entries as u128) as usize
            }
            _ => keys * database.slot_entries(slot).next().map_or(0, Entry::memory),
        }
    }
}

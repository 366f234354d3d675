//! One numbered database: its entries by slot. Every change passes the open snapshots first.

use std::sync::Arc;

use slotwise_slot::{Slot, SlotSet};

use crate::entry::{Entry, Kind, Millis};
use crate::key::{Key, Place};
use crate::prefetch::prefetch;
use crate::reclaim;
use crate::snapshot::{Batch, Walk, Walks};
use crate::table::{CURSOR_BITS, Table};
use crate::value::{Large, Members};

#[derive(Default)]
pub(crate) struct Partition {
    table: Table,
    volatile: u32,
    /// The lane bits of an entry that no snapshot is owed.
    settled: u8,
    /// Its entries are on their way in: no count, listing or search includes them.
    hidden: bool,
}

impl Partition {
    fn visible(&self) -> usize {
        if self.hidden { 0 } else { self.table.len() }
    }

    fn visible_entries(&self) -> impl Iterator<Item = &Entry> {
        (!self.hidden).then(|| self.table.iter()).into_iter().flatten()
    }

    pub fn owed(&self, lane: usize) -> impl Iterator<Item = &Entry> {
        self.table.iter().filter(move |entry| (entry.lanes() ^ self.settled) >> lane & 1 == 1)
    }
}

pub struct Database {
    partitions: Vec<Partition>,
    len: usize,
    volatile: usize,
    has_held_streams: bool,
    hidden: SlotSet,
    pub(crate) walks: Walks,
}

impl Database {
    pub(crate) fn new(partitions: usize) -> Database {
        let partitions = std::iter::repeat_with(Partition::default).take(partitions).collect();
        Database {
            partitions,
            len: 0,
            volatile: 0,
            has_held_streams: false,
            hidden: SlotSet::new(),
            walks: Walks::default(),
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Whether there may be a stream, which needs a newer version of the RDB format.
    pub fn has_held_streams(&self) -> bool {
        self.has_held_streams
    }

    /// How many keys have a deadline.
    pub fn volatile(&self) -> usize {
        self.volatile
    }

    #[inline]
    pub fn get(&self, key: Key) -> Option<&Entry> {
        self.partitions[key.place.slot.index()].table.get(key.place.hash, key.bytes)
    }

    /// Finds an entry and renews its usage, which is no part of a snapshot's promise.
    #[inline]
    pub fn touch(&mut self, key: Key, renew: impl FnOnce(u32) -> u32) -> Option<&Entry> {
        let entry =
            self.partitions[key.place.slot.index()].table.get_mut(key.place.hash, key.bytes)?;
        let usage = renew(entry.usage());
        if usage != entry.usage() {
            entry.set_usage(usage);
        }
        Some(entry)
    }

    /// An entry whose value may be changed through its type.
    #[inline]
    pub fn edit(&mut self, key: Key) -> Option<&mut Entry> {
        let partition = &mut self.partitions[key.place.slot.index()];
        let entry = partition.table.get_mut(key.place.hash, key.bytes)?;
        let owed = entry.lanes() ^ partition.settled;
        if owed != 0 {
            self.walks.hand_over(entry, owed);
        }
        Some(entry)
    }

    /// Stores an entry under its key, and returns the one that it replaces.
    #[inline]
    pub fn insert(&mut self, key: Key, mut entry: Entry) -> Option<Entry> {
        debug_assert_eq!(key.bytes, entry.key());
        self.has_held_streams |= entry.kind() == Kind::Stream;
        self.count(key.place.slot, &entry, 1);
        if let Some(present) = self.edit(key) {
            let old = present.replace(entry);
            self.count(key.place.slot, &old, -1);
            return Some(old);
        }
        let partition = &mut self.partitions[key.place.slot.index()];
        entry.set_lanes(partition.settled);
        partition.table.add(key.place.hash, entry);
        None
    }

    pub fn remove(&mut self, key: Key) -> Option<Entry> {
        let partition = &mut self.partitions[key.place.slot.index()];
        let mut entry = partition.table.remove(key.place.hash, key.bytes)?;
        let owed = entry.lanes() ^ partition.settled;
        if owed != 0 {
            self.walks.hand_over(&mut entry, owed);
        }
        self.count(key.place.slot, &entry, -1);
        Some(entry)
    }

    pub fn set_deadline(&mut self, key: Key, deadline: Option<Millis>) {
        if let Some(entry) = self.get(key) {
            self.insert(key, entry.copy_as(key.bytes, deadline));
        }
    }

    #[inline]
    fn count(&mut self, slot: Slot, entry: &Entry, change: i32) {
        let partition = &mut self.partitions[slot.index()];
        let visible_change = if partition.hidden { 0 } else { change as isize };
        self.len = self.len.wrapping_add_signed(visible_change);
        if entry.is_volatile() {
            self.volatile = self.volatile.wrapping_add_signed(visible_change);
            partition.volatile = partition.volatile.wrapping_add_signed(change);
        }
    }

    /// The slots whose entries can be reached only by name, or by a snapshot.
    pub fn hidden(&self) -> &SlotSet {
        &self.hidden
    }

    pub fn set_hidden(&mut self, slots: &SlotSet, hidden: bool) {
        let sign = if hidden { -1 } else { 1 };
        for (slot, partition) in Slot::all().zip(&mut self.partitions) {
            if partition.hidden != hidden && slots.contains(slot) {
                partition.hidden = hidden;
                self.len = self.len.wrapping_add_signed(sign * partition.table.len() as isize);
                self.volatile =
                    self.volatile.wrapping_add_signed(sign * partition.volatile as isize);
            }
        }
        self.hidden = if hidden { self.hidden.union(slots) } else { self.hidden.difference(slots) };
    }

    /// Hands every entry of a slot to the snapshots that are still owed it.
    pub fn hand_over_slot(&mut self, slot: Slot) {
        let (partition, mut cursor) = (&mut self.partitions[slot.index()], 0);
        loop {
            let (entries, next) = partition.table.scan_mut(cursor, 256);
            for entry in entries {
                let owed = entry.lanes() ^ partition.settled;
                self.walks.hand_over(entry, owed);
            }
            cursor = next;
            if cursor == 0 {
                return;
            }
        }
    }

    /// Empties the database at once. The entries are freed in the background.
    pub fn clear(&mut self) {
        self.clear_slots(&SlotSet::full());
        self.has_held_streams = false;
    }

    pub fn clear_slots(&mut self, slots: &SlotSet) {
        self.set_hidden(slots, false);
        let mut flushed = Vec::new();
        for (slot, partition) in Slot::all().zip(&mut self.partitions) {
            if partition.table.len() > 0 && slots.contains(slot) {
                self.len -= partition.table.len();
                self.volatile -= partition.volatile as usize;
                flushed.push(std::mem::take(partition));
            }
        }
        if !flushed.is_empty() {
            let flushed = Arc::new(flushed);
            self.walks.hand_over_flushed(&flushed);
            reclaim::later(flushed);
        }
    }

    pub fn slot_len(&self, slot: Slot) -> usize {
        self.partitions.get(slot.index()).map_or(0, Partition::visible)
    }

    pub fn slot_entries(&self, slot: Slot) -> impl Iterator<Item = &Entry> {
        self.partitions.get(slot.index()).into_iter().flat_map(Partition::visible_entries)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.partitions.iter().flat_map(Partition::visible_entries)
    }

    pub fn random(&self) -> Option<&Entry> {
        let mut rank = fastrand::usize(..self.len.max(1));
        for partition in &self.partitions {
            if rank < partition.visible() {
                return partition.table.random();
            }
            rank -= partition.visible();
        }
        None
    }

    /// Visits about `count` entries from a cursor on, and returns the next cursor, or 0 at the
    /// end. A walk from 0 to 0 meets every entry that was there all along.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(&'a Entry)) -> u64 {
        self.scan_where(cursor, count, |partition| partition.table.len() > 0, |_| true, visit)
    }

    /// Like `scan`, but visits only entries with a deadline, and skips slots without any.
    pub fn scan_volatile<'a>(
        &'a self,
        cursor: u64,
        count: usize,
        visit: impl FnMut(&'a Entry),
    ) -> u64 {
        self.scan_where(
            cursor,
            count,
            |partition| partition.volatile > 0,
            Entry::is_volatile,
            visit,
        )
    }

    /// Like `scan`, within one slot.
    pub fn scan_slot(
        &self,
        slot: Slot,
        cursor: u64,
        count: usize,
    ) -> (impl Iterator<Item = &Entry>, u64) {
        let (words, next) = self.partitions[slot.index()].table.scan(cursor, count);
        words.iter().flatten().for_each(Entry::prefetch);
        (words.iter().flatten(), next)
    }

    fn scan_where<'a>(
        &'a self,
        cursor: u64,
        mut count: usize,
        has_any: impl Fn(&Partition) -> bool,
        wanted: impl Fn(&Entry) -> bool,
        mut visit: impl FnMut(&'a Entry),
    ) -> u64 {
        let (mut index, mut inner) = split_cursor(cursor);
        while let Some(partition) = self.partitions.get(index) {
            if partition.hidden || !has_any(partition) {
                inner = 0;
            } else if count == 0 {
                return join_cursor(index, inner);
            } else {
                let (words, next) = partition.table.scan(inner, count);
                let entries = words.iter().flatten();
                entries.clone().filter(|entry| wanted(entry)).for_each(Entry::prefetch);
                entries.clone().filter(|entry| wanted(entry)).for_each(&mut visit);
                (count, inner) = (count.saturating_sub(entries.count().max(1)), next);
            }
            index += usize::from(inner == 0);
        }
        0
    }

    pub(crate) fn open_walk(&mut self, lane: usize, number: usize, slots: &SlotSet) {
        for (slot, partition) in Slot::all().zip(&mut self.partitions) {
            partition.settled ^= u8::from(slots.contains(slot)) << lane;
        }
        self.walks.0[lane] = Some(Walk {
            database: number,
            slots: Arc::new(slots.clone()),
            position: Some(0),
            gathered: Some(Batch::default()),
        });
    }

    /// Walks on until `budget` is spent, counted in bytes copied, with a toll for each entry.
    pub(crate) fn advance_walk(&mut self, lane: usize, budget: &mut usize) {
        let Some(Walk { position: Some(position), slots, .. }) = &self.walks.0[lane] else {
            return;
        };
        let ((mut index, mut inner), slots) = (split_cursor(*position), Arc::clone(slots));
        while *budget > 0
            && let Some(partition) = self.partitions.get_mut(index)
        {
            if !slots.contains(Slot::new(index).expect("a partition is a slot")) {
                index += 1;
                continue;
            }
            let (entries, next) = partition.table.scan_mut(inner, 16);
            for entry in entries {
                let owed = (entry.lanes() ^ partition.settled) & (1 << lane);
                *budget =
                    budget.saturating_sub(if owed == 0 { 16 } else { 128 + entry.inline_size() });
                if owed != 0 {
                    self.walks.hand_over(entry, owed);
                }
            }
            inner = next;
            index += usize::from(inner == 0);
        }
        if let Some(walk) = &mut self.walks.0[lane] {
            walk.position = (index < self.partitions.len()).then(|| join_cursor(index, inner));
        }
    }

    /// Moves one segment's entries to new allocations, shows each to `visit`, and returns the next
    /// cursor, or 0 at the end. Nothing changes that a client or a snapshot could see.
    pub(crate) fn repack(&mut self, cursor: u64, mut visit: impl FnMut(&Entry)) -> u64 {
        let (index, inner) = split_cursor(cursor);
        let inner = self.partitions[index].table.repack(inner, |entry| {
            visit(entry);
            entry.clone()
        });
        join_cursor((index + usize::from(inner == 0)) % self.partitions.len(), inner)
    }

    /// Brings the entries that a batch of lookups will need into the cache.
    #[inline]
    pub fn prefetch(&self, places: impl Iterator<Item = Place> + Clone) {
        let lookups = places.map(|place| (&self.partitions[place.slot.index()].table, place.hash));
        lookups.clone().for_each(|(table, _)| prefetch(table));
        Table::prefetch(lookups);
    }

    /// The same for members of the large hashes, sets and sorted sets under some keys.
    pub fn prefetch_members<'a>(&self, wanted: impl Iterator<Item = (Key<'a>, &'a [u8])>) {
        let members = |key| self.get(key)?.as_large().and_then(Large::members);
        Members::prefetch(wanted.filter_map(|(key, name)| Some((members(key)?, name))));
    }
}

fn split_cursor(cursor: u64) -> (usize, u64) {
    ((cursor >> CURSOR_BITS) as usize, cursor & ((1 << CURSOR_BITS) - 1))
}

fn join_cursor(partition: usize, inner: u64) -> u64 {
    (partition as u64) << CURSOR_BITS | inner
}

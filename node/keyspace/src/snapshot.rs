//! What snapshot cursors have gathered, and the rule that keeps each one true to its start.
//!
//! Each open cursor has a lane: one bit in every entry, and one in every partition. The two agree
//! unless the cursor is still owed the entry. Opening a cursor flips the partitions' bit, which
//! makes all their entries owed at once. Whoever gets to an owed entry first, the cursor or a
//! writer, hands a copy to the lane and makes the bits agree. New entries agree from the start.

use std::sync::Arc;

use slotwise_slot::SlotSet;

use crate::database::Partition;
use crate::entry::{Entry, LANES};

/// An open snapshot. It must be advanced to its end, also after it is abandoned.
#[derive(Debug)]
#[must_use]
pub struct Cursor(pub(crate) usize);

/// A part of a snapshot. It owns what it holds, so another thread can encode it.
#[derive(Default)]
pub struct Batch {
    entries: Vec<(usize, Entry)>,
    flushed: Vec<Flushed>,
    bytes: usize,
}

/// Partitions that left the keyspace whole, with the entries that a lane was still owed.
struct Flushed {
    database: usize,
    lane: usize,
    partitions: Arc<Vec<Partition>>,
}

impl Batch {
    /// The entries, each with the number that its database had at the start.
    pub fn entries(&self) -> impl Iterator<Item = (usize, &Entry)> {
        let flushed = self.flushed.iter().flat_map(|flushed| {
            let owed = flushed.partitions.iter().flat_map(|partition| partition.owed(flushed.lane));
            owed.map(|entry| (flushed.database, entry))
        });
        self.entries.iter().map(|(database, entry)| (*database, entry)).chain(flushed)
    }

    /// The memory that the batch keeps alive, not counting whole flushed partitions.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.flushed.is_empty()
    }

    pub(crate) fn append(&mut self, mut other: Batch) {
        self.entries.append(&mut other.entries);
        self.flushed.append(&mut other.flushed);
        self.bytes += other.bytes;
    }
}

/// One cursor's way through one database.
pub(crate) struct Walk {
    /// The database's number at the start. SWAPDB does not change it.
    pub database: usize,
    pub slots: Arc<SlotSet>,
    /// The SCAN cursor, until the walk is over.
    pub position: Option<u64>,
    /// None once the snapshot is abandoned, when the walk only restores the bits.
    pub gathered: Option<Batch>,
}

#[derive(Default)]
pub(crate) struct Walks(pub [Option<Walk>; LANES]);

impl Walks {
    /// Hands the entry to each of the lanes in `owed`.
    #[inline(never)]
    pub fn hand_over(&mut self, entry: &mut Entry, owed: u8) {
        entry.set_lanes(entry.lanes() ^ owed);
        for (lane, database, batch) in self.gathering() {
            if owed >> lane & 1 == 1 {
                batch.bytes += entry.inline_size()
                    + entry.as_large().map_or(0, |large| large.copied_on_write())
                    + 16;
                batch.entries.push((database, entry.clone()));
            }
        }
    }

    pub fn hand_over_flushed(&mut self, partitions: &Arc<Vec<Partition>>) {
        for (lane, database, batch) in self.gathering() {
            batch.flushed.push(Flushed { database, lane, partitions: Arc::clone(partitions) });
        }
    }

    fn gathering(&mut self) -> impl Iterator<Item = (usize, usize, &mut Batch)> {
        self.0.iter_mut().enumerate().filter_map(|(lane, walk)| {
            let walk = walk.as_mut()?;
            Some((lane, walk.database, walk.gathered.as_mut()?))
        })
    }
}

//! All the databases of a node, and the snapshots that span them.

use std::ops::{Index, IndexMut};

use slotwise_slot::{Slot, SlotSet};

use crate::Database;
use crate::entry::LANES;
use crate::key::{Key, Place, hash};
use crate::snapshot::{Batch, Cursor, Walk};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// One database, partitioned by slot.
    Cluster,
    Standalone {
        databases: usize,
    },
}

impl Layout {
    #[inline]
    pub fn key(self, bytes: &[u8]) -> Key<'_> {
        let slot = if self == Layout::Cluster { Slot::of(bytes) } else { Slot::FIRST };
        Key { bytes, place: Place { slot, hash: hash(bytes) } }
    }
}

pub struct Keyspace {
    layout: Layout,
    databases: Vec<Database>,
}

impl Keyspace {
    pub fn new(layout: Layout) -> Keyspace {
        let databases = match layout {
            Layout::Cluster => vec![Database::new(Slot::COUNT)],
            Layout::Standalone { databases } => {
                (0..databases.max(1)).map(|_| Database::new(1)).collect()
            }
        };
        Keyspace { layout, databases }
    }

    #[inline]
    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn databases(&self) -> &[Database] {
        &self.databases
    }

    pub fn len(&self) -> usize {
        self.databases.iter().map(Database::len).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn clear(&mut self) {
        self.databases.iter_mut().for_each(Database::clear);
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        self.databases.swap(first, second);
    }

    /// Takes the content of another keyspace. Open snapshots keep what they were owed.
    pub fn replace(&mut self, other: Keyspace) {
        assert_eq!(self.layout, other.layout);
        self.clear();
        for (ours, mut theirs) in self.databases.iter_mut().zip(other.databases) {
            theirs.walks = std::mem::take(&mut ours.walks);
            *ours = theirs;
        }
    }

    /// Opens a snapshot of some slots as they are now, unless four are open already.
    pub fn open_snapshot(&mut self, slots: &SlotSet) -> Option<Cursor> {
        let lane = (0..LANES).find(|&lane| self.databases[0].walks.0[lane].is_none())?;
        for (number, database) in self.databases.iter_mut().enumerate() {
            database.open_walk(lane, number, slots);
        }
        Some(Cursor(lane))
    }

    /// Copies about `budget` more bytes, and returns them with what writers have handed over.
    /// The cursor comes back until the snapshot is complete.
    pub fn advance(&mut self, cursor: Cursor, mut budget: usize) -> (Batch, Option<Cursor>) {
        self.databases.iter_mut().for_each(|database| database.advance_walk(cursor.0, &mut budget));
        let (mut batch, mut complete) = (Batch::default(), true);
        for walk in self.walks(&cursor) {
            batch.append(walk.gathered.as_mut().map(std::mem::take).unwrap_or_default());
            complete &= walk.position.is_none();
        }
        if complete {
            self.databases.iter_mut().for_each(|database| database.walks.0[cursor.0] = None);
        }
        (batch, (!complete).then_some(cursor))
    }

    /// Frees what a snapshot holds and stops it from gathering more.
    pub fn abandon(&mut self, cursor: &Cursor) {
        self.walks(cursor).filter_map(|walk| walk.gathered.take()).for_each(crate::reclaim::later);
    }

    pub fn has_open_snapshot(&self) -> bool {
        self.databases[0].walks.0.iter().any(Option::is_some)
    }

    /// The bytes that writers have handed to snapshots and that `advance` has not yet returned.
    pub fn handed_over(&self) -> usize {
        let walks = self.databases.iter().flat_map(|database| database.walks.0.iter().flatten());
        walks.filter_map(|walk| walk.gathered.as_ref()).map(Batch::bytes).sum()
    }

    fn walks(&mut self, cursor: &Cursor) -> impl Iterator<Item = &mut Walk> {
        self.databases.iter_mut().filter_map(|database| database.walks.0[cursor.0].as_mut())
    }
}

impl Index<usize> for Keyspace {
    type Output = Database;

    #[inline]
    fn index(&self, number: usize) -> &Database {
        &self.databases[number]
    }
}

impl IndexMut<usize> for Keyspace {
    #[inline]
    fn index_mut(&mut self, number: usize) -> &mut Database {
        &mut self.databases[number]
    }
}

//! The hash table inside a large hash, set or sorted set.

use std::sync::Arc;

use smallvec::SmallVec;

use crate::key::hash;
use crate::table::{Segment, Table};
use crate::{Entry, Kind};

pub type Pair<'a> = (&'a [u8], &'a [u8]);

#[derive(Clone, Default)]
pub struct Members(Table<Arc<Segment>>);

fn pair(entry: &Entry) -> Pair<'_> {
    (entry.key(), entry.bytes())
}

impl Members {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn get(&self, name: &[u8]) -> Option<&[u8]> {
        self.0.get(hash(name), name).map(Entry::bytes)
    }

    /// Returns whether the name is new.
    pub fn insert(&mut self, name: &[u8], value: &[u8]) -> bool {
        let (hash, entry) = (hash(name), || Entry::inline(Kind::String, name, value, None));
        match self.0.get_mut(hash, name) {
            Some(present) if present.bytes().len() == value.len() => {
                present.bytes_mut().copy_from_slice(value)
            }
            Some(present) => drop(present.replace(entry())),
            None => {
                self.0.add(hash, entry());
                return true;
            }
        }
        false
    }

    /// Adds an entry, in place of any with its name.
    pub fn put(&mut self, entry: Entry) {
        let hash = hash(entry.key());
        match self.0.get_mut(hash, entry.key()) {
            Some(present) => drop(present.replace(entry)),
            None => _ = self.0.add(hash, entry),
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        self.0.remove(hash(name), name).is_some()
    }

    pub fn iter(&self) -> impl Iterator<Item = Pair<'_>> {
        self.0.iter().map(pair)
    }

    pub fn random(&self) -> Option<Pair<'_>> {
        self.0.random().map(pair)
    }

    pub fn scan<'a>(
        &'a self,
        mut cursor: u64,
        mut count: usize,
        mut visit: impl FnMut(Pair<'a>),
    ) -> u64 {
        loop {
            let (words, next) = self.0.scan(cursor, count);
            let visited = words.iter().flatten().map(pair).map(&mut visit).count();
            (count, cursor) = (count.saturating_sub(visited.max(1)), next);
            if count == 0 || cursor == 0 {
                return cursor;
            }
        }
    }

    pub fn repack(&mut self, cursor: u64, renew: impl FnMut(&Entry) -> Entry) -> u64 {
        self.0.repack(cursor, renew)
    }

    /// Brings what a batch of lookups will need into the cache.
    pub fn prefetch<'a, 'b>(lookups: impl Iterator<Item = (&'a Members, &'b [u8])>) {
        let hashed: SmallVec<[_; 32]> =
            lookups.map(|(members, name)| (&members.0, hash(name))).collect();
        Table::prefetch(hashed.iter().copied());
    }

    pub fn memory(&self) -> usize {
        self.0.memory()
    }
}

impl<'a> FromIterator<Pair<'a>> for Members {
    fn from_iter<I: IntoIterator<Item = Pair<'a>>>(pairs: I) -> Members {
        let mut members = Members::default();
        for (name, value) in pairs {
            members.insert(name, value);
        }
        members
    }
}

//! A hash table that grows one small segment at a time, and has a stable cursor.
//!
//! The leading bits of a hash choose a segment through a directory (extendible hashing), and the
//! trailing bits order the entries inside it.

mod segment;

use std::borrow::Borrow;
use std::ops::Range;
use std::sync::Arc;

pub(crate) use segment::Segment;
use segment::{MAX_ENTRIES, MAX_WORDS, tag_of};
use smallvec::{SmallVec, smallvec};

use crate::entry::{Entry, TAG_BITS};
use crate::key::hash;
use crate::prefetch::prefetch;

const MAX_DEPTH: u32 = 22;

/// A cursor is a segment's prefix, padded to the greatest depth, followed by a tag.
pub(crate) const CURSOR_BITS: u32 = MAX_DEPTH + TAG_BITS;

/// How a table holds its segments: directly, or shared with its clones until they change.
pub(crate) trait Holder: Borrow<Segment> + From<Segment> + Default {
    fn edit(&mut self) -> &mut Segment;
}

impl Holder for Segment {
    #[inline]
    fn edit(&mut self) -> &mut Segment {
        self
    }
}

impl Holder for Arc<Segment> {
    #[inline]
    fn edit(&mut self) -> &mut Segment {
        Arc::make_mut(self)
    }
}

#[derive(Clone)]
pub(crate) enum Table<H = Segment> {
    One(H),
    Many(Box<Directory<H>>),
}

#[derive(Clone)]
pub(crate) struct Directory<H> {
    /// For each hash prefix, the index of its segment.
    prefixes: SmallVec<[u32; 4]>,
    segments: Vec<H>,
    len: usize,
}

impl<H: Holder> Directory<H> {
    #[inline]
    fn depth(&self) -> u32 {
        self.prefixes.len().trailing_zeros()
    }

    #[inline]
    fn prefix(&self, hash: u64) -> usize {
        ((hash >> 1) >> (63 - self.depth())) as usize
    }

    fn split(&mut self, hash_inside: u64) {
        let index = self.prefixes[self.prefix(hash_inside)] as usize;
        let depth = self.segments[index].borrow().depth + 1;
        if u32::from(depth) > self.depth() {
            self.prefixes = self.prefixes.iter().flat_map(|&index| [index; 2]).collect();
        }
        let entries = self.segments[index].edit().take_sorted();
        entries.iter().for_each(Entry::prefetch);
        let (low, high) =
            entries.into_iter().partition(|entry| hash(entry.key()) >> (64 - depth) & 1 == 0);
        let half = 1 << (self.depth() - u32::from(depth));
        let first = self.prefix(hash_inside) & !(2 * half - 1);
        self.prefixes[first + half..first + 2 * half].fill(self.segments.len() as u32);
        self.segments[index] = Segment::from_sorted(low, depth, 0).into();
        self.segments.push(Segment::from_sorted(high, depth, 0).into());
    }
}

impl<H: Default> Default for Table<H> {
    fn default() -> Self {
        Table::One(H::default())
    }
}

impl<H: Holder> Table<H> {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Table::One(segment) => segment.borrow().len(),
            Table::Many(directory) => directory.len,
        }
    }

    #[inline]
    fn segment(&self, hash: u64) -> &Segment {
        match self {
            Table::One(segment) => segment.borrow(),
            Table::Many(many) => many.segments[many.prefixes[many.prefix(hash)] as usize].borrow(),
        }
    }

    #[inline]
    fn segment_mut(&mut self, hash: u64) -> &mut Segment {
        self.holder_mut(hash).edit()
    }

    #[inline]
    fn holder_mut(&mut self, hash: u64) -> &mut H {
        match self {
            Table::One(segment) => segment,
            Table::Many(many) => {
                let index = many.prefixes[many.prefix(hash)];
                &mut many.segments[index as usize]
            }
        }
    }

    fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.holders().iter().map(Borrow::borrow)
    }

    fn holders(&self) -> &[H] {
        match self {
            Table::One(segment) => std::slice::from_ref(segment),
            Table::Many(directory) => &directory.segments,
        }
    }

    #[inline]
    pub fn get(&self, hash: u64, key: &[u8]) -> Option<&Entry> {
        let segment = self.segment(hash);
        segment.words()[segment.find(tag_of(hash), key)?].as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, hash: u64, key: &[u8]) -> Option<&mut Entry> {
        let segment = self.segment_mut(hash);
        let at = segment.find(tag_of(hash), key)?;
        segment.words_mut()[at].as_mut()
    }

    /// Adds an entry whose key is not in the table.
    pub fn add(&mut self, hash: u64, mut entry: Entry) -> &mut Entry {
        let segment = self.segment(hash);
        let full = segment.len() >= MAX_ENTRIES && u32::from(segment.depth) < MAX_DEPTH;
        if full && let Table::One(segment) = self {
            let (len, segments) = ((*segment).borrow().len(), vec![std::mem::take(segment)]);
            *self = Table::Many(Box::new(Directory { prefixes: smallvec![0], segments, len }));
        }
        if let Table::Many(directory) = self {
            if full {
                directory.split(hash);
            }
            directory.len += 1;
        }
        entry.set_tag(tag_of(hash));
        self.segment_mut(hash).insert(entry)
    }

    pub fn remove(&mut self, hash: u64, key: &[u8]) -> Option<Entry> {
        let at = self.segment(hash).find(tag_of(hash), key)?;
        let entry = self.segment_mut(hash).remove(at);
        if let Table::Many(directory) = self {
            directory.len -= 1;
        }
        // Segments never merge, as that would move entries behind a cursor. Here there are none.
        if self.len() == 0 {
            *self = Table::default();
        }
        entry
    }

    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.segments().flat_map(|segment| segment.words().iter().flatten())
    }

    /// Each entry is as likely as any other, or very nearly so.
    pub fn random(&self) -> Option<&Entry> {
        let holders = self.holders();
        let widest = if holders.len() == 1 { holders[0].borrow().words().len() } else { MAX_WORDS };
        for _ in 0..32 {
            let words = holders[fastrand::usize(..holders.len())].borrow().words();
            if let Some(Some(entry)) = words.get(fastrand::usize(..widest.max(words.len()).max(1)))
            {
                return Some(entry);
            }
        }
        let mut rank = fastrand::usize(..self.len().max(1));
        for segment in self.segments() {
            if rank < segment.len() {
                return segment.words().iter().flatten().nth(rank);
            }
            rank -= segment.len();
        }
        None
    }

    /// About `count` words from a cursor on, and the next cursor, which is 0 at the end. A walk
    /// from 0 to 0 meets every entry that was there all along, whatever else changes.
    pub fn scan(&self, cursor: u64, count: usize) -> (&[Option<Entry>], u64) {
        let (hash, range, next) = self.stretch(cursor, count);
        (&self.segment(hash).words()[range], next)
    }

    pub fn scan_mut(
        &mut self,
        cursor: u64,
        count: usize,
    ) -> (impl Iterator<Item = &mut Entry>, u64) {
        let (hash, range, next) = self.stretch(cursor, count);
        let words = &mut self.segment_mut(hash).words_mut()[range];
        words.iter().flatten().for_each(Entry::prefetch);
        (words.iter_mut().flatten(), next)
    }

    /// Builds the segment at a cursor anew, at the size that it now needs and from what `renew` makes
    /// of its entries. Returns the next cursor, or 0 at the end.
    pub fn repack(&mut self, cursor: u64, mut renew: impl FnMut(&Entry) -> Entry) -> u64 {
        let (hash, _, next) = self.stretch(cursor, usize::MAX);
        let old = self.segment(hash);
        if self.len() > 0 {
            old.words().iter().flatten().for_each(Entry::prefetch);
            let in_its_place = |entry: &Entry| {
                let mut renewed = renew(entry);
                renewed.set_tag(entry.tag());
                renewed
            };
            let entries = old.words().iter().flatten().map(in_its_place).collect();
            *self.holder_mut(hash) = Segment::from_sorted(entries, old.depth, 0).into();
        }
        next
    }

    fn stretch(&self, cursor: u64, count: usize) -> (u64, Range<usize>, u64) {
        let prefix = (cursor >> TAG_BITS) & ((1 << MAX_DEPTH) - 1);
        let hash = prefix << (64 - MAX_DEPTH);
        let segment = self.segment(hash);
        let start = segment.seek(tag_of(cursor));
        // Entries with one tag stay together, since the cursor cannot point between them.
        let (mut taken, mut last_tag) = (0, None);
        for (at, word) in segment.words().iter().enumerate().skip(start) {
            let Some(tag) = word.as_ref().map(Entry::tag) else { continue };
            if taken >= count.max(1) && last_tag != Some(tag) {
                return (hash, start..at, prefix << TAG_BITS | u64::from(tag));
            }
            (taken, last_tag) = (taken + 1, Some(tag));
        }
        let last_prefix = prefix | ((1 << (MAX_DEPTH - u32::from(segment.depth))) - 1);
        (hash, start..segment.words().len(), ((last_prefix + 1) % (1 << MAX_DEPTH)) << TAG_BITS)
    }

    /// An estimate from a few entries.
    pub fn memory(&self) -> usize {
        let (count, bytes) = self
            .iter()
            .take(16)
            .fold((0, 0), |(count, bytes), entry| (count + 1, bytes + entry.memory()));
        self.len() * (bytes / count.max(1) + 3)
    }

    /// Brings what a batch of lookups will need into the cache. Each round of loads runs side by
    /// side, where the lookups would wait for them one after another.
    #[inline]
    pub fn prefetch<'a>(lookups: impl Iterator<Item = (&'a Self, u64)> + Clone)
    where
        H: 'a,
    {
        for (table, _) in lookups.clone() {
            if let Table::Many(directory) = table {
                prefetch(&directory.prefixes);
                prefetch(&directory.segments);
            }
        }
        let segments = lookups.map(|(table, hash)| (table.segment(hash), tag_of(hash)));
        segments.clone().for_each(|(segment, _)| prefetch(segment));
        segments.clone().for_each(|(segment, tag)| segment.prefetch_word(tag));
        segments.for_each(|(segment, tag)| segment.prefetch_entry(tag));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn toggle(table: &mut Table, model: &mut BTreeSet<Vec<u8>>, key: Vec<u8>) {
        let hash = hash(&key);
        assert_eq!(table.get(hash, &key).is_some(), model.contains(&key));
        if model.remove(&key) {
            assert_eq!(table.remove(hash, &key).unwrap().key(), key);
        } else {
            table.add(hash, Entry::string(&key, b"", None));
            model.insert(key);
        }
        assert_eq!(table.len(), model.len());
    }

    #[test]
    fn it_matches_a_set_while_it_grows_and_empties() {
        let (mut table, mut model, mut rng) =
            (Table::default(), BTreeSet::new(), fastrand::Rng::with_seed(1));
        for _ in 0..120_000 {
            toggle(&mut table, &mut model, rng.u32(..40_000).to_string().into());
        }
        assert!(table.segments().count() > 16);
        assert_eq!(table.iter().map(|entry| entry.key().to_vec()).collect::<BTreeSet<_>>(), model);
        while let Some(entry) = table.random() {
            let key = entry.key().to_vec();
            toggle(&mut table, &mut model, key);
        }
        assert!(model.is_empty());
    }

    #[test]
    fn a_scan_meets_every_lasting_entry_while_the_table_changes() {
        let (mut table, mut model, mut rng) =
            (Table::default(), BTreeSet::new(), fastrand::Rng::with_seed(2));
        (0..300).for_each(|n| toggle(&mut table, &mut model, format!("lasting {n}").into()));
        let (mut unseen, mut cursor) = (model.clone(), 0);
        loop {
            let (words, next) = table.scan(cursor, 5);
            words.iter().flatten().for_each(|entry| _ = unseen.remove(entry.key()));
            (0..40)
                .for_each(|_| toggle(&mut table, &mut model, rng.u32(..18_000).to_string().into()));
            cursor = next;
            if cursor == 0 {
                break;
            }
        }
        assert!(table.segments().count() > 4);
        assert_eq!(unseen, BTreeSet::new());
    }
}

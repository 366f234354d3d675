//! A small open-addressed array of entries, kept in the order of their tags.
//!
//! An entry sits at its home or in the unbroken run after it. The tag alone gives the home, so the
//! array is resized without looking at a key, and a search stops at the first larger tag.

use crate::entry::{Entry, TAG_BITS};
use crate::prefetch::prefetch;
use crate::reclaim;

/// A fuller segment is split, which bounds the work that one insertion can cause. A slot
/// needs no directory until the keyspace has about twelve million keys.
pub(super) const MAX_ENTRIES: usize = 800;
/// The size of a full segment.
pub(super) const MAX_WORDS: usize = MAX_ENTRIES.next_power_of_two();

#[derive(Clone, Default)]
pub(crate) struct Segment {
    words: Box<[Option<Entry>]>,
    len: u32,
    /// How many leading bits of the hash all entries here have in common.
    pub(super) depth: u8,
}

#[inline]
pub(super) fn tag_of(hash: u64) -> u16 {
    hash as u16 & ((1 << TAG_BITS) - 1)
}

/// Runs do not wrap around, so the last words are nobody's home.
#[inline]
fn home(tag: u16, words: usize) -> usize {
    (usize::from(tag) * words.saturating_sub(2 + words / 64)) >> TAG_BITS
}

/// The next size that the allocator serves without waste: four steps for each doubling.
fn size_above(words: usize) -> usize {
    let step = (words + 1).next_power_of_two().max(16) / 8;
    (words + 1).next_multiple_of(step)
}

impl Segment {
    /// The entries must be in the order of their tags.
    pub(super) fn from_sorted(entries: Vec<Entry>, depth: u8, at_least: usize) -> Segment {
        let fits = |words| {
            entries.iter().fold(0, |next: usize, entry| next.max(home(entry.tag(), words)) + 1)
                <= words
        };
        let mut size = size_above(at_least.max(entries.len() + entries.len() / 6));
        while !fits(size) {
            size = size_above(size);
        }
        let (mut words, len) = (Vec::with_capacity(size), entries.len() as u32);
        for entry in entries {
            words.resize_with(words.len().max(home(entry.tag(), size)), || None);
            words.push(Some(entry));
        }
        words.resize_with(size, || None);
        Segment { words: words.into(), len, depth }
    }

    pub(super) fn take_sorted(&mut self) -> Vec<Entry> {
        let mut entries = Vec::with_capacity(std::mem::take(&mut self.len) as usize);
        std::mem::take(&mut self.words).into_iter().flatten().for_each(|entry| entries.push(entry));
        entries
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len as usize
    }

    #[inline]
    pub(super) fn words(&self) -> &[Option<Entry>] {
        &self.words
    }

    #[inline]
    pub(super) fn words_mut(&mut self) -> &mut [Option<Entry>] {
        &mut self.words
    }

    /// The first place where an entry with this tag could be.
    #[inline]
    pub(super) fn seek(&self, tag: u16) -> usize {
        let mut at = home(tag, self.words.len());
        while matches!(self.words.get(at), Some(Some(entry)) if entry.tag() < tag) {
            at += 1;
        }
        at
    }

    #[inline]
    pub(super) fn find(&self, tag: u16, key: &[u8]) -> Option<usize> {
        let mut at = self.seek(tag);
        loop {
            let entry = self.words.get(at)?.as_ref().filter(|entry| entry.tag() == tag)?;
            if entry.key() == key {
                return Some(at);
            }
            at += 1;
        }
    }

    pub(super) fn insert(&mut self, entry: Entry) -> &mut Entry {
        loop {
            let at = self.seek(entry.tag());
            let crowded = self.len() * 8 > self.words.len() * 7;
            if !crowded && let Some(run) = self.words[at..].iter().position(Option::is_none) {
                self.words[at..=at + run].rotate_right(1);
                self.len += 1;
                return self.words[at].insert(entry);
            }
            self.resize(self.words.len());
        }
    }

    pub(super) fn remove(&mut self, mut at: usize) -> Option<Entry> {
        let (entry, size) = (self.words[at].take()?, self.words.len());
        while matches!(self.words.get(at + 1), Some(Some(next)) if home(next.tag(), size) <= at) {
            self.words.swap(at, at + 1);
            at += 1;
        }
        self.len -= 1;
        if self.len() * 4 < size && size > 8 {
            self.resize(self.len() * 3 / 2);
        }
        Some(entry)
    }

    fn resize(&mut self, above: usize) {
        *self = Segment::from_sorted(self.take_sorted(), self.depth, above);
    }

    #[inline]
    pub(super) fn prefetch_word(&self, tag: u16) {
        let word = self.words.as_ptr().wrapping_add(home(tag, self.words.len()));
        prefetch(word);
        prefetch(word.wrapping_add(4));
    }

    #[inline]
    pub(super) fn prefetch_entry(&self, tag: u16) {
        if let Some(Some(entry)) = self.words.get(self.seek(tag))
            && entry.tag() == tag
        {
            entry.prefetch();
        }
    }
}

impl Drop for Segment {
    fn drop(&mut self) {
        reclaim::give_way();
        self.words.iter().flatten().for_each(Entry::prefetch);
    }
}

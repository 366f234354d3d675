//! The changes that are not yet synced. Under `appendfsync always` no reply may show them, so while
//! the disk fails, only the other keys can be read.

use std::collections::{HashSet, VecDeque};

/// More than this is not worth telling apart.
const MOST_BYTES: usize = 32 << 20;

#[derive(Default)]
pub struct Unsynced {
    pub is_wanted: bool,
    /// Batches of commands, each with the position at which it ends. They are read only if need be.
    batches: VecDeque<(u64, Vec<u8>)>,
    bytes: usize,
    /// The keys of the batches that have been read.
    keys: HashSet<Vec<u8>>,
    /// Whether any key may have changed.
    is_unknown: bool,
    /// The position up to which those two hold.
    end: u64,
}

impl Unsynced {
    #[inline]
    pub(super) fn add(&mut self, commands: &[u8], end: u64, starts_batch: bool) {
        if !self.is_wanted || self.bytes > MOST_BYTES {
            return self.lose_track(end);
        }
        self.bytes += commands.len();
        match self.batches.back_mut().filter(|_| !starts_batch) {
            Some((batch_end, batch)) => {
                *batch_end = end;
                batch.extend_from_slice(commands);
            }
            None => self.batches.push_back((end, commands.to_vec())),
        }
    }

    #[inline]
    pub(super) fn lose_track(&mut self, end: u64) {
        (self.is_unknown, self.end) = (true, end);
    }

    pub(super) fn note_synced(&mut self, position: u64) {
        while let Some((_, commands)) = self.batches.pop_front_if(|(end, _)| *end <= position) {
            self.bytes -= commands.len();
        }
        if position >= self.end && (self.is_unknown || !self.keys.is_empty()) {
            (self.is_unknown, self.keys) = (false, HashSet::new());
            self.bytes = self.batches.iter().map(|(_, commands)| commands.len()).sum();
        }
    }

    /// The keys that may have changed, or None if any may. `find` adds those of some commands, and
    /// returns whether they change no others.
    pub fn keys(
        &mut self,
        find: impl Fn(&[u8], &mut HashSet<Vec<u8>>) -> bool,
    ) -> Option<&HashSet<Vec<u8>>> {
        for (end, commands) in self.batches.drain(..) {
            self.is_unknown |= !find(&commands, &mut self.keys);
            self.end = self.end.max(end);
        }
        (!self.is_unknown).then_some(&self.keys)
    }
}

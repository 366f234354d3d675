//! Moves all the data to new allocations, a little at a time.
//!
//! Deletions leave pages that are nearly empty and cannot be given back. An allocator that always
//! fills its oldest pages first empties the others as the data passes through it.

use crate::Keyspace;
use crate::value::{Large, LongString};

/// One pass over a keyspace.
#[derive(Default)]
pub struct Repacker {
    /// The next segment.
    database: usize,
    cursor: u64,
    /// Large values that have been passed, by database and key, and the place within the last.
    large: Vec<(usize, Vec<u8>)>,
    inside: u64,
}

impl Repacker {
    /// Moves a few hundred entries or one piece of a large value. Returns whether more is left.
    pub fn step(&mut self, keyspace: &mut Keyspace) -> bool {
        if self.large.is_empty() {
            self.step_through_keys(keyspace);
        } else {
            self.step_through_value(keyspace);
        }
        self.database < keyspace.databases().len() || !self.large.is_empty()
    }

    fn step_through_keys(&mut self, keyspace: &mut Keyspace) {
        self.cursor = keyspace[self.database].repack(self.cursor, |entry| {
            self.large.extend(entry.is_large().then(|| (self.database, entry.key().to_vec())));
        });
        self.database += usize::from(self.cursor == 0);
    }

    fn step_through_value(&mut self, keyspace: &mut Keyspace) {
        let Some((database, key)) = self.large.last() else { return };
        let (key, cursor) = (keyspace.layout().key(key), std::mem::take(&mut self.inside));
        // To move a value that is shared would be to copy it.
        if let Some(entry) = keyspace[*database].edit(key).filter(|entry| !entry.shares_its_value())
            && let Some(value) = entry.as_large_mut()
        {
            self.inside = value.repack(cursor);
            if self.inside == 0 {
                let value = std::mem::replace(value, Large::String(LongString::Own(Vec::new())));
                entry.make_large(value);
            }
        }
        if self.inside == 0 {
            self.large.pop();
        }
    }
}

//! Values as they are read, whichever encoding they had.

use crate::Stream;

/// A collection is never empty, but its elements are not checked to be distinct.
#[derive(Clone, Debug, PartialEq)]
pub enum Value<'a> {
    String(&'a [u8]),
    List(&'a Elements),
    Set(&'a Elements),
    /// Fields and values in turn.
    Hash(&'a Elements),
    /// Members in any order, and the score of each, which is never NaN.
    SortedSet(&'a Elements, &'a [f64]),
    Stream(Stream),
}

/// What a snapshot says of a key besides its value.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyInfo {
    /// Milliseconds since 1970.
    pub deadline: Option<i64>,
    pub idle_seconds: Option<u64>,
    pub frequency: Option<u8>,
}

/// Strings laid end to end, so that reading a collection allocates nothing once it has warmed up.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Elements {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Elements {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    /// The length of all the elements together.
    pub fn total_bytes(&self) -> usize {
        self.bytes.len()
    }

    #[inline]
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &[u8]> + ExactSizeIterator + Clone {
        (0..self.len()).map(|index| self.at(index))
    }

    /// The fields and values of a hash.
    #[inline]
    pub fn pairs(&self) -> impl ExactSizeIterator<Item = (&[u8], &[u8])> + Clone {
        (0..self.len() / 2).map(|index| (self.at(2 * index), self.at(2 * index + 1)))
    }

    #[inline]
    fn at(&self, index: usize) -> &[u8] {
        let start = index.checked_sub(1).map_or(0, |previous| self.ends[previous]);
        &self.bytes[start..self.ends[index]]
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    /// Adds the element that `write` appends.
    #[inline]
    pub(crate) fn push_with<T>(&mut self, write: impl FnOnce(&mut Vec<u8>) -> T) -> T {
        let outcome = write(&mut self.bytes);
        self.ends.push(self.bytes.len());
        outcome
    }
}

//! A set of slots as a bitmap.

use std::fmt;

use crate::Slot;

const WORDS: usize = Slot::COUNT / 64;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct SlotSet(Box<[u64; WORDS]>);

impl SlotSet {
    /// The length of the bitmap on the cluster bus.
    pub const BYTES: usize = Slot::COUNT / 8;

    pub fn new() -> SlotSet {
        SlotSet(Box::new([0; WORDS]))
    }

    pub fn full() -> SlotSet {
        SlotSet(Box::new([u64::MAX; WORDS]))
    }

    pub fn from_bitmap(bitmap: &[u8; Self::BYTES]) -> SlotSet {
        let (words, _) = bitmap.as_chunks();
        SlotSet(Box::new(std::array::from_fn(|index| u64::from_le_bytes(words[index]))))
    }

    /// Reads what `Display` writes.
    pub fn parse(text: &str) -> Option<SlotSet> {
        let ranges: Option<Vec<_>> = text.split_whitespace().map(Slot::parse_range).collect();
        Some(SlotSet::from_ranges(&ranges?))
    }

    /// The reverse of `ranges`.
    pub fn from_ranges(ranges: &[(Slot, Slot)]) -> SlotSet {
        ranges.iter().flat_map(|(first, last)| first.0..=last.0).map(Slot).collect()
    }

    pub fn write_bitmap(&self, out: &mut Vec<u8>) {
        out.extend(self.0.iter().flat_map(|word| word.to_le_bytes()));
    }

    #[inline]
    pub fn contains(&self, slot: Slot) -> bool {
        self.0[slot.index() / 64] >> (slot.index() % 64) & 1 == 1
    }

    /// Returns whether the slot was absent.
    pub fn insert(&mut self, slot: Slot) -> bool {
        let absent = !self.contains(slot);
        self.0[slot.index() / 64] |= 1 << (slot.index() % 64);
        absent
    }

    /// Returns whether the slot was present.
    pub fn remove(&mut self, slot: Slot) -> bool {
        let present = self.contains(slot);
        self.0[slot.index() / 64] &= !(1 << (slot.index() % 64));
        present
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.iter().all(|&word| word == 0)
    }

    pub fn is_subset(&self, other: &SlotSet) -> bool {
        self.difference(other).is_empty()
    }

    /// The slots in rising order.
    pub fn iter(&self) -> impl Iterator<Item = Slot> + '_ {
        self.0.iter().enumerate().flat_map(|(index, &word)| {
            let nonzero = |word: u64| (word != 0).then_some(word);
            std::iter::successors(nonzero(word), move |word| nonzero(word & (word - 1)))
                .map(move |word| Slot(index as u16 * 64 + word.trailing_zeros() as u16))
        })
    }

    /// The first and last slot of each run of neighbours.
    pub fn ranges(&self) -> impl Iterator<Item = (Slot, Slot)> + '_ {
        let mut end = 0;
        std::iter::from_fn(move || {
            let first = self.next_bit(end, true)?;
            end = self.next_bit(first, false).unwrap_or(Slot::COUNT);
            Some((Slot(first as u16), Slot(end as u16 - 1)))
        })
    }

    /// The first index from `start` on whose bit has this value.
    fn next_bit(&self, start: usize, value: bool) -> Option<usize> {
        (start / 64..WORDS).find_map(|index| {
            let word = if value { self.0[index] } else { !self.0[index] };
            let word = word & u64::MAX << start.saturating_sub(index * 64);
            (word != 0).then(|| index * 64 + word.trailing_zeros() as usize)
        })
    }

    pub fn union(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |ours, theirs| ours | theirs)
    }

    pub fn intersection(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |ours, theirs| ours & theirs)
    }

    pub fn difference(&self, other: &SlotSet) -> SlotSet {
        self.combine(other, |ours, theirs| ours & !theirs)
    }

    fn combine(&self, other: &SlotSet, operation: impl Fn(u64, u64) -> u64) -> SlotSet {
        SlotSet(Box::new(std::array::from_fn(|index| operation(self.0[index], other.0[index]))))
    }
}

impl Default for SlotSet {
    fn default() -> SlotSet {
        SlotSet::new()
    }
}

impl FromIterator<Slot> for SlotSet {
    fn from_iter<I: IntoIterator<Item = Slot>>(slots: I) -> SlotSet {
        let mut set = SlotSet::new();
        for slot in slots {
            set.insert(slot);
        }
        set
    }
}

/// As in CLUSTER NODES: `0-99 105`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (first, last)) in self.ranges().enumerate() {
            write!(f, "{}{first}", if index == 0 { "" } else { " " })?;
            if last != first {
                write!(f, "-{last}")?;
            }
        }
        Ok(())
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_join_into_ranges() {
        let set: SlotSet = [0, 62, 63, 64, 16383].map(Slot).into_iter().collect();
        assert_eq!(set.to_string(), "0 62-64 16383");
        assert_eq!(SlotSet::full().difference(&set).to_string(), "1-61 65-16382");
    }

    #[test]
    fn the_bitmap_puts_low_slots_in_low_bits() {
        let set: SlotSet = [Slot(0), Slot(9)].into_iter().collect();
        let mut bitmap = Vec::new();
        set.write_bitmap(&mut bitmap);
        assert_eq!(bitmap[..3], [1, 2, 0]);
        assert_eq!(SlotSet::from_bitmap(&bitmap.try_into().unwrap()), set);
    }
}

//! Hash slots: which one a key belongs to, and sets of them.

mod crc;
mod set;

use std::fmt;

pub use set::SlotSet;

/// One of the 16,384 parts of the keyspace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 16384;
    pub const FIRST: Slot = Slot(0);
    pub const LAST: Slot = Slot(Self::COUNT as u16 - 1);

    /// The slot with this number, if there is one.
    pub fn new(number: impl TryInto<u16>) -> Option<Slot> {
        number.try_into().ok().filter(|&number| number <= Self::LAST.0).map(Slot)
    }

    pub fn parse(text: &str) -> Option<Slot> {
        Slot::new(text.parse::<u16>().ok()?)
    }

    /// The first and last slot of `5-9`, or of `5`.
    pub fn parse_range(text: &str) -> Option<(Slot, Slot)> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Slot::parse(first).zip(Slot::parse(last))
    }

    /// The slot of a key. Only the hash tag counts, if the key has one.
    #[inline]
    pub fn of(key: &[u8]) -> Slot {
        let hashed = hash_tag(key).unwrap_or(key);
        Slot(crc::checksum(hashed) & Self::LAST.0)
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Slot> + ExactSizeIterator + Clone {
        (0..=Self::LAST.0).map(Slot)
    }

    #[inline]
    pub fn number(self) -> u16 {
        self.0
    }

    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The bytes between the first `{` and the next `}`, unless there are none.
#[inline]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    let length = rest.iter().position(|&byte| byte == b'}')?;
    (length > 0).then(|| &rest[..length])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_hash_as_in_redis() {
        assert_eq!(Slot::of(b"123456789").number(), 0x31c3);
        assert_eq!(Slot::of(b"foo").number(), 12182);
        assert_eq!(Slot::of(b""), Slot::FIRST);
    }

    #[test]
    fn only_the_first_pair_of_braces_is_a_tag() {
        assert_eq!(Slot::of(b"a{foo}{b}"), Slot::of(b"foo"));
        assert_eq!(hash_tag(b"{}{foo}"), None);
        assert_eq!(hash_tag(b"{{foo}}"), Some(&b"{foo"[..]));
        assert_eq!(hash_tag(b"}foo{"), None);
    }

    #[test]
    fn numbers_out_of_range_are_no_slots() {
        assert_eq!(Slot::new(16383), Some(Slot::LAST));
        assert_eq!(Slot::new(16384), None);
        assert_eq!(Slot::new(-1), None);
    }
}

//! The older ways of packing a small collection into a string: ziplist, zipmap and intset.

use crate::error::{Cause, Result, ensure};

/// An element of a packed collection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Item<'a> {
    Bytes(&'a [u8]),
    Int(i64),
}

impl Item<'_> {
    #[inline]
    pub fn append_to(self, out: &mut Vec<u8>) {
        match self {
            Item::Bytes(bytes) => out.extend_from_slice(bytes),
            Item::Int(number) => {
                out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes())
            }
        }
    }

    pub fn to_vec(self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.append_to(&mut bytes);
        bytes
    }
}

pub(crate) const END: u8 = 0xff;
/// Stands in a header for a count that does not fit there.
pub(crate) const UNCOUNTED: usize = 0xffff;

/// The unread part of a packed string.
pub(crate) struct Cursor<'a>(pub &'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    pub fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or(Cause::Damaged("a packed collection is cut short"))
    }

    #[inline]
    pub fn byte(&mut self) -> Result<u8> {
        Ok(self.take(1)?[0])
    }

    /// A little-endian number of up to four bytes.
    #[inline]
    pub fn unsigned(&mut self, width: usize) -> Result<usize> {
        Ok(self.take(width)?.iter().rev().fold(0, |number, &byte| number << 8 | usize::from(byte)))
    }

    /// A little-endian number of one to eight bytes.
    #[inline]
    pub fn signed(&mut self, width: usize) -> Result<Item<'a>> {
        let mut bytes = [0; 8];
        bytes[8 - width..].copy_from_slice(self.take(width)?);
        Ok(Item::Int(i64::from_le_bytes(bytes) >> (64 - 8 * width)))
    }

    #[inline]
    pub fn is_at_end(&self) -> bool {
        self.0 == [END]
    }
}

pub(crate) fn ziplist<'a>(
    packed: &'a [u8],
    mut each: impl FnMut(Item<'a>) -> Result<()>,
) -> Result<()> {
    const BAD: &str = "a ziplist is invalid";
    let mut rest = Cursor(packed);
    let (size, _tail, count) = (rest.unsigned(4)?, rest.unsigned(4)?, rest.unsigned(2)?);
    ensure(size == packed.len(), BAD)?;
    let (mut seen, mut previous_size) = (0, 0);
    while !rest.is_at_end() {
        let before = rest.0.len();
        let stated = match rest.byte()? {
            254 => rest.unsigned(4)?,
            short => short.into(),
        };
        ensure(stated == previous_size, BAD)?;
        each(ziplist_item(&mut rest)?)?;
        previous_size = before - rest.0.len();
        seen += 1;
    }
    ensure(count == UNCOUNTED || count == seen, BAD)
}

fn ziplist_item<'a>(rest: &mut Cursor<'a>) -> Result<Item<'a>> {
    let length = match rest.byte()? {
        first @ 0..0x40 => first.into(),
        first @ 0x40..0x80 => u16::from_be_bytes([first & 0x3f, rest.byte()?]).into(),
        0x80 => (rest.unsigned(4)? as u32).swap_bytes() as usize,
        0xfe => return rest.signed(1),
        0xc0 => return rest.signed(2),
        0xf0 => return rest.signed(3),
        0xd0 => return rest.signed(4),
        0xe0 => return rest.signed(8),
        small @ 0xf1..=0xfd => return Ok(Item::Int((small - 0xf1).into())),
        _ => return Err(Cause::Damaged("a ziplist entry has an unknown encoding")),
    };
    rest.take(length).map(Item::Bytes)
}

pub(crate) fn zipmap<'a>(
    packed: &'a [u8],
    mut each: impl FnMut(Item<'a>) -> Result<()>,
) -> Result<()> {
    let length = |rest: &mut Cursor| match rest.byte()? {
        254 => rest.unsigned(4),
        short => Ok(short.into()),
    };
    let mut rest = Cursor(packed);
    let (count, mut seen) = (usize::from(rest.byte()?), 0);
    while !rest.is_at_end() {
        let field_length = length(&mut rest)?;
        each(Item::Bytes(rest.take(field_length)?))?;
        let (value_length, padding) = (length(&mut rest)?, rest.byte()?);
        each(Item::Bytes(rest.take(value_length)?))?;
        rest.take(padding.into())?;
        seen += 1;
    }
    ensure(count >= 254 || count == seen, "a zipmap is invalid")
}

pub(crate) fn intset<'a>(
    packed: &'a [u8],
    mut each: impl FnMut(Item<'a>) -> Result<()>,
) -> Result<()> {
    let mut rest = Cursor(packed);
    let (width, count) = (rest.unsigned(4)?, rest.unsigned(4)?);
    let fits = matches!(width, 2 | 4 | 8) && count.checked_mul(width) == Some(rest.0.len());
    ensure(fits, "an intset is invalid")?;
    (0..count).try_for_each(|_| each(rest.signed(width)?))
}

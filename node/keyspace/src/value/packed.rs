//! Byte strings one after another, each behind its length.

use std::ops::Range;

use crate::Entry;

/// Beyond either limit, searching and shifting would cost more than packing saves.
pub const MAX_BYTES: usize = 8192;
pub const MAX_ITEMS: usize = 128;

pub fn write_number(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub fn read_number(bytes: &mut &[u8]) -> Option<u64> {
    let (mut number, mut shift) = (0, 0);
    loop {
        let byte = *bytes.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
        shift += 7;
    }
}

pub fn size(element: &[u8]) -> usize {
    element.len() + (element.len().max(1).ilog2() / 7) as usize + 1
}

pub fn append(out: &mut Vec<u8>, element: &[u8]) {
    write_number(out, element.len() as u64);
    out.extend_from_slice(element);
}

/// Fills a gap that has the size of the elements.
pub fn fill(mut gap: &mut [u8], elements: &[&[u8]]) {
    for element in elements {
        let (header, rest) = gap.split_at_mut(size(element) - element.len());
        let last = header.len() - 1;
        for (index, byte) in header.iter_mut().enumerate() {
            *byte =
                (element.len() >> (7 * index)) as u8 & 0x7f | if index < last { 0x80 } else { 0 };
        }
        let (content, rest) = rest.split_at_mut(element.len());
        content.copy_from_slice(element);
        gap = rest;
    }
}

/// Replaces a range of bytes in a packed entry with elements.
pub fn splice(entry: &mut Entry, range: Range<usize>, elements: &[&[u8]]) {
    fill(entry.splice(range, elements.iter().map(|element| size(element)).sum()), elements);
}

/// Whether a packed entry that has `items` items has room for one more.
pub fn has_room(entry: &Entry, items: usize, more_bytes: usize) -> bool {
    items < MAX_ITEMS && entry.bytes().len() + more_bytes <= MAX_BYTES
}

#[derive(Clone)]
pub struct Elements<'a> {
    rest: &'a [u8],
    total: usize,
}

impl<'a> Elements<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8]) -> Elements<'a> {
        Elements { rest: bytes, total: bytes.len() }
    }

    /// Where the next element starts.
    #[inline]
    pub fn offset(&self) -> usize {
        self.total - self.rest.len()
    }

    /// The elements two at a time.
    pub fn pairs(mut self) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
        std::iter::from_fn(move || Some((self.next()?, self.next()?)))
    }

    /// The bytes that a range of elements takes.
    pub fn span(mut self, range: Range<usize>) -> Range<usize> {
        self.by_ref().take(range.start).for_each(drop);
        let start = self.offset();
        self.by_ref().take(range.len()).for_each(drop);
        start..self.offset()
    }

    /// Among items of `width` elements each, the bytes of the one that starts with `first`, or
    /// else the number of items.
    #[inline]
    pub fn find(mut self, first: &[u8], width: usize) -> Result<Range<usize>, usize> {
        for items in 0usize.. {
            let start = self.offset();
            let found = self.next().ok_or(items)? == first;
            self.by_ref().take(width - 1).for_each(drop);
            if found {
                return Ok(start..self.offset());
            }
        }
        unreachable!("the elements end first")
    }
}

impl<'a> Iterator for Elements<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let length = read_number(&mut self.rest)?;
        self.rest.split_off(..length as usize)
    }
}

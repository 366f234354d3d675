//! A run of a large list's elements, which is cheap to change at either end.

use std::num::NonZeroU32;
use std::ops::Range;
use std::sync::Arc;

use super::Form;
use super::packed::{self, Elements, MAX_BYTES, MAX_ITEMS};

/// Elements of one length need no search, so a chunk can hold more of them.
const MAX_UNIFORM_ITEMS: usize = 4 * MAX_ITEMS;

#[derive(Clone, Default)]
pub struct Chunk {
    /// Room for pushes on the left, and then the elements.
    buffer: Arc<Vec<u8>>,
    start: u32,
    count: u32,
    /// The length of every element, in which case they are stored without it.
    width: Option<NonZeroU32>,
}

impl Chunk {
    pub fn count(&self) -> usize {
        self.count as usize
    }

    pub fn memory(&self) -> usize {
        size_of::<Chunk>() + 2 * size_of::<usize>() + size_of::<Vec<u8>>() + self.buffer.capacity()
    }

    fn bytes(&self) -> &[u8] {
        &self.buffer[self.start as usize..]
    }

    fn width(&self) -> Option<usize> {
        self.width.map(|width| width.get() as usize)
    }

    pub fn elements(&self) -> impl Iterator<Item = &[u8]> {
        self.elements_at(0)
    }

    pub fn elements_from(&self, index: usize) -> impl Iterator<Item = &[u8]> {
        self.elements_at(self.offset(index))
    }

    fn elements_at(&self, offset: usize) -> impl Iterator<Item = &[u8]> {
        match self.width() {
            Some(width) => Form::Large(self.bytes()[offset..].chunks(width)),
            None => Form::Packed(Elements::new(&self.bytes()[offset..])),
        }
    }

    /// Where an element starts among the bytes.
    fn offset(&self, index: usize) -> usize {
        match self.width() {
            Some(width) => index * width,
            None if index == self.count() => self.bytes().len(),
            None => Elements::new(self.bytes()).span(index..index).start,
        }
    }

    pub fn has_room(&self, element: &[u8]) -> bool {
        let (count, bytes) = (self.count(), self.bytes().len());
        if self.width() == Some(element.len()) {
            return count < MAX_UNIFORM_ITEMS && bytes + element.len() <= MAX_BYTES;
        }
        // Beyond the usual count it only uses up what has been allocated.
        let needed = bytes + packed::size(element);
        let has_spare = self.width.is_none() && needed <= self.buffer.capacity();
        (count < MAX_ITEMS && needed <= MAX_BYTES) || (count < 2 * MAX_ITEMS && has_spare)
    }

    pub fn is_small_with(&self, other: &Chunk) -> bool {
        self.count() + other.count() <= MAX_ITEMS / 2
            && self.bytes().len() + other.bytes().len() <= MAX_BYTES / 2
    }

    pub fn insert(&mut self, index: usize, element: &[u8]) {
        if self.count == 0 {
            self.width = u32::try_from(element.len()).ok().and_then(NonZeroU32::new);
        } else if self.width().is_some_and(|width| width != element.len()) {
            let mut bytes = Vec::new();
            self.elements().for_each(|element| packed::append(&mut bytes, element));
            *self = Chunk { buffer: bytes.into(), start: 0, count: self.count, width: None };
        }
        let at = self.offset(index);
        match self.width {
            Some(_) => self.open_gap(at, element.len()).copy_from_slice(element),
            None => packed::fill(self.open_gap(at, packed::size(element)), &[element]),
        }
        self.count += 1;
        let spare = self.buffer.capacity() - self.bytes().len();
        if spare > self.buffer.capacity() / 16 && !self.has_room(element) {
            *self = self.part(0..self.count());
        }
    }

    fn open_gap(&mut self, at: usize, size: usize) -> &mut [u8] {
        let (on_the_left, spare) = (at == 0, self.buffer.capacity() - self.buffer.len());
        if size > if on_the_left { self.start as usize } else { spare } {
            self.make_room(size, on_the_left);
        }
        let buffer = Arc::make_mut(&mut self.buffer);
        if on_the_left {
            self.start -= size as u32;
            return &mut buffer[self.start as usize..][..size];
        }
        let (at, end) = (self.start as usize + at, buffer.len());
        buffer.resize(end + size, 0);
        buffer.copy_within(at..end, at + size);
        &mut buffer[at..at + size]
    }

    /// The allocator serves a power of two without waste.
    fn make_room(&mut self, size: usize, on_the_left: bool) {
        let (bytes, needed) = (self.bytes(), self.bytes().len() + size);
        let capacity = if needed > MAX_BYTES { needed } else { needed.next_power_of_two() };
        let (mut buffer, start) =
            (Vec::with_capacity(capacity), if on_the_left { capacity - bytes.len() } else { 0 });
        buffer.resize(start, 0);
        buffer.extend_from_slice(bytes);
        (self.buffer, self.start) = (buffer.into(), start as u32);
    }

    /// A copy of some of the elements, without room to spare.
    pub fn part(&self, range: Range<usize>) -> Chunk {
        let bytes = self.bytes()[self.offset(range.start)..self.offset(range.end)].to_vec();
        Chunk { buffer: bytes.into(), start: 0, count: range.len() as u32, width: self.width }
    }

    pub fn remove(&mut self, range: Range<usize>) {
        self.cut(self.offset(range.start)..self.offset(range.end), range.len());
    }

    /// Shows an element and removes it, with one search for both.
    pub fn take(&mut self, index: usize, show: impl FnOnce(&[u8])) {
        let at = self.offset(index);
        let element = self.elements_at(at).next().expect("the chunk has that element");
        let size = self.width().unwrap_or_else(|| packed::size(element));
        show(element);
        self.cut(at..at + size, 1);
    }

    fn cut(&mut self, span: Range<usize>, count: usize) {
        let start = self.start as usize;
        if span.start == 0 {
            self.start += span.end as u32;
        } else {
            Arc::make_mut(&mut self.buffer).drain(start + span.start..start + span.end);
        }
        self.count -= count as u32;
    }

    pub fn remove_equal(&mut self, range: Range<usize>, unwanted: &[u8]) {
        let stays = |&(at, element): &(usize, &[u8])| element != unwanted || !range.contains(&at);
        if !self.elements().enumerate().all(|item| stays(&item)) {
            *self = self.elements().enumerate().filter(stays).map(|(_, element)| element).collect();
        }
    }
}

impl<'a> FromIterator<&'a [u8]> for Chunk {
    fn from_iter<I: IntoIterator<Item = &'a [u8]>>(elements: I) -> Chunk {
        let mut chunk = Chunk::default();
        elements.into_iter().for_each(|element| chunk.insert(chunk.count(), element));
        chunk
    }
}

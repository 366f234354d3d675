//! Lists: packed while small, and then a queue of packed chunks.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use super::packed::{self, Elements, MAX_BYTES, MAX_ITEMS};
use super::{Form, Large, typed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Left,
    Right,
}

typed!(List, List);

impl List {
    fn chunks(&self) -> Option<&Chunks> {
        if let Some(Large::List(chunks)) = self.0.as_large() { Some(chunks) } else { None }
    }

    fn elements(&self) -> Elements<'_> {
        Elements::new(self.0.bytes())
    }

    pub fn count(&self) -> usize {
        self.chunks().map_or_else(|| self.elements().count(), Chunks::len)
    }

    /// The elements from an index on.
    pub fn iter_from(&self, index: usize) -> impl Iterator<Item = &[u8]> {
        let Some(chunks) = self.chunks() else { return Form::Packed(self.elements().skip(index)) };
        let (chunk, skip) = chunks.locate(index);
        Form::Large(chunks.queue.range(chunk..).flat_map(Chunk::elements).skip(skip))
    }

    /// The elements from the right end to the left.
    pub fn iter_reversed(&self) -> impl Iterator<Item = &[u8]> {
        match self.chunks() {
            Some(chunks) => {
                Form::Large(chunks.queue.iter().rev().flat_map(|chunk| reversed(chunk.elements())))
            }
            None => Form::Packed(reversed(self.elements())),
        }
    }

    pub fn push(&mut self, end: End, element: &[u8]) {
        self.insert(if end == End::Left { 0 } else { self.count() }, element);
    }

    pub fn insert(&mut self, index: usize, element: &[u8]) {
        if let Some(Large::List(chunks)) = self.0.as_large_mut() {
            return chunks.insert(index, element);
        }
        let count = self.count();
        if !packed::has_room(&self.0, count, element.len()) {
            let chunk =
                (count > 0).then(|| Chunk { bytes: Arc::new(self.0.bytes().to_vec()), count });
            self.0
                .make_large(Large::List(Chunks { queue: chunk.into_iter().collect(), len: count }));
            return self.insert(index, element);
        }
        let gap = self.elements().span(index..index);
        packed::splice(&mut self.0, gap, &[element]);
    }

    pub fn remove(&mut self, range: Range<usize>) {
        if let Some(Large::List(chunks)) = self.0.as_large_mut() {
            return chunks.edit(range, Chunk::remove);
        }
        let span = self.elements().span(range);
        packed::splice(&mut self.0, span, &[]);
    }

    /// Removes the elements in a range that equal `element`.
    pub fn remove_equal(&mut self, range: Range<usize>, element: &[u8]) {
        if let Some(Large::List(chunks)) = self.0.as_large_mut() {
            return chunks.edit(range, |chunk, range| chunk.remove_equal(range, element));
        }
        let mut chunk = Chunk { bytes: Arc::new(self.0.bytes().to_vec()), count: self.count() };
        chunk.remove_equal(range, element);
        let whole = 0..self.0.bytes().len();
        self.0.splice(whole, chunk.bytes.len()).copy_from_slice(&chunk.bytes);
    }
}

fn reversed(elements: Elements<'_>) -> impl Iterator<Item = &[u8]> {
    elements.collect::<Vec<_>>().into_iter().rev()
}

#[derive(Clone, Default)]
struct Chunk {
    bytes: Arc<Vec<u8>>,
    count: usize,
}

impl Chunk {
    fn elements(&self) -> Elements<'_> {
        Elements::new(&self.bytes)
    }

    fn has_room(&self, element: &[u8]) -> bool {
        self.count < MAX_ITEMS && self.bytes.len() + element.len() <= MAX_BYTES
    }

    fn offset(&self, index: usize) -> usize {
        if index == self.count {
            self.bytes.len()
        } else {
            self.elements().span(index..index).start
        }
    }

    fn insert(&mut self, index: usize, element: &[u8]) {
        let (at, size) = (self.offset(index), packed::size(element));
        let bytes = Arc::make_mut(&mut self.bytes);
        let end = bytes.len();
        bytes.resize(end + size, 0);
        bytes.copy_within(at..end, at + size);
        packed::fill(&mut bytes[at..at + size], &[element]);
        self.count += 1;
        if !self.has_room(element) {
            Arc::make_mut(&mut self.bytes).shrink_to_fit();
        }
    }

    fn split_off(&mut self, index: usize) -> Chunk {
        let at = self.offset(index);
        let tail = Chunk {
            bytes: Arc::new(Arc::make_mut(&mut self.bytes).split_off(at)),
            count: self.count - index,
        };
        self.count = index;
        tail
    }

    fn remove(&mut self, range: Range<usize>) {
        if range.len() < self.count {
            let span = self.elements().span(range.clone());
            Arc::make_mut(&mut self.bytes).drain(span);
        }
        self.count -= range.len();
    }

    fn remove_equal(&mut self, range: Range<usize>, unwanted: &[u8]) {
        let (mut kept, mut count) = (Vec::with_capacity(self.bytes.len()), 0);
        for (index, element) in self.elements().enumerate() {
            if element != unwanted || !range.contains(&index) {
                packed::append(&mut kept, element);
                count += 1;
            }
        }
        *self = Chunk { bytes: Arc::new(kept), count };
    }
}

/// No chunk is empty.
#[derive(Clone)]
pub struct Chunks {
    queue: VecDeque<Chunk>,
    len: usize,
}

impl Chunks {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> usize {
        let sample = self.queue.get(self.queue.len() / 2).map_or(0, |chunk| chunk.bytes.capacity());
        self.queue.len() * (sample + 56)
    }

    /// The chunk that holds an index, and the index inside it, counting from the nearer end.
    fn locate(&self, index: usize) -> (usize, usize) {
        let (mut chunk, mut first) =
            if index < self.len / 2 { (0, 0) } else { (self.queue.len(), self.len) };
        while first > index {
            chunk -= 1;
            first -= self.queue[chunk].count;
        }
        while let Some(passed) = self.queue.get(chunk).filter(|next| first + next.count <= index) {
            (chunk, first) = (chunk + 1, first + passed.count);
        }
        (chunk, index - first)
    }

    fn insert(&mut self, index: usize, element: &[u8]) {
        let (mut at, inside) = self.locate(index);
        self.len += 1;
        if let Some(chunk) = self.queue.get_mut(at) {
            if chunk.has_room(element) {
                return chunk.insert(inside, element);
            }
            if inside > 0 {
                let tail = chunk.split_off(inside);
                at += 1;
                self.queue.insert(at, tail);
            }
        }
        // The element now belongs between two chunks.
        if at == 0 || !self.queue[at - 1].has_room(element) {
            self.queue.insert(at, Chunk::default());
            at += 1;
        }
        let before = &mut self.queue[at - 1];
        before.insert(before.count, element);
    }

    /// Lets `remove` take elements from each chunk's share of a range.
    fn edit(&mut self, range: Range<usize>, remove: impl Fn(&mut Chunk, Range<usize>)) {
        let (first, mut inside) = self.locate(range.start);
        let (mut next, mut kept, mut left) = (first, first, range.len());
        while left > 0 {
            let chunk = &mut self.queue[next];
            let (count, share) = (chunk.count, left.min(chunk.count - inside));
            remove(chunk, inside..inside + share);
            self.len -= count - chunk.count;
            if chunk.count > 0 && !self.merge_into_previous(next, kept) {
                self.queue.swap(kept, next);
                kept += 1;
            }
            (next, inside, left) = (next + 1, 0, left - share);
        }
        self.queue.drain(kept..next);
    }

    /// Appends chunk `from` to the one before `kept`, if the two are small.
    fn merge_into_previous(&mut self, from: usize, kept: usize) -> bool {
        let Some(previous) = kept.checked_sub(1) else { return false };
        let (before, after) = (&self.queue[previous], &self.queue[from]);
        if before.count + after.count > MAX_ITEMS / 2
            || before.bytes.len() + after.bytes.len() > MAX_BYTES / 2
        {
            return false;
        }
        let bytes = Arc::new([&before.bytes[..], &after.bytes[..]].concat());
        self.queue[previous] = Chunk { bytes, count: before.count + after.count };
        true
    }
}

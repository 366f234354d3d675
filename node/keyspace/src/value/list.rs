//! Lists: packed while small, and then a queue of packed chunks.

use std::collections::VecDeque;
use std::ops::Range;

use super::chunk::Chunk;
use super::packed::{self, Elements};
use super::{Form, Large, renew_piece, typed};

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
        let (first, mut skip) = chunks.locate(index);
        let queue = chunks.queue.range(first..);
        Form::Large(queue.flat_map(move |chunk| chunk.elements_from(std::mem::take(&mut skip))))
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
        self.insert(if end == End::Left { 0 } else { usize::MAX }, element);
    }

    /// An index beyond the last element stands for the right end.
    pub fn insert(&mut self, index: usize, element: &[u8]) {
        if let Some(Large::List(chunks)) = self.0.as_large_mut() {
            return chunks.insert(index.min(chunks.len), element);
        }
        let (count, end) = (self.count(), self.0.bytes().len());
        if !packed::has_room(&self.0, count, element.len()) {
            let queue = (count > 0).then(|| self.elements().collect()).into_iter().collect();
            self.0.make_large(Large::List(Chunks { queue, len: count }));
            return self.insert(index, element);
        }
        let gap = if index < count { self.elements().span(index..index) } else { end..end };
        packed::splice(&mut self.0, gap, &[element]);
    }

    /// Shows the element at one end, if there is any, and removes it.
    pub fn pop(&mut self, end: End, show: impl FnOnce(&[u8])) {
        if let Some(Large::List(chunks)) = self.0.as_large_mut() {
            return chunks.pop(end, show);
        }
        let found = if end == End::Left { self.elements().next() } else { self.elements().last() };
        let Some(element) = found else { return };
        let size = packed::size(element);
        let start = if end == End::Left { 0 } else { self.0.bytes().len() - size };
        show(element);
        packed::splice(&mut self.0, start..start + size, &[]);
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
        let span = self.elements().span(range);
        let old = self.0.bytes()[span.clone()].to_vec();
        let kept: Vec<_> = Elements::new(&old).filter(|present| *present != element).collect();
        packed::splice(&mut self.0, span, &kept);
    }
}

fn reversed<T>(elements: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    elements.collect::<Vec<_>>().into_iter().rev()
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
        self.queue.len() * self.queue.get(self.queue.len() / 2).map_or(0, Chunk::memory)
    }

    pub fn repack(&mut self, cursor: u64) -> u64 {
        renew_piece(&mut self.queue, cursor, |chunk| chunk.part(0..chunk.count()))
    }

    /// The chunk that holds an index, and the index inside it, counting from the nearer end.
    fn locate(&self, index: usize) -> (usize, usize) {
        let (mut chunk, mut first) =
            if index < self.len / 2 { (0, 0) } else { (self.queue.len(), self.len) };
        while first > index {
            chunk -= 1;
            first -= self.queue[chunk].count();
        }
        while let Some(passed) = self.queue.get(chunk).filter(|next| first + next.count() <= index)
        {
            (chunk, first) = (chunk + 1, first + passed.count());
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
                let tail = chunk.part(inside..chunk.count());
                *chunk = chunk.part(0..inside);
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
        before.insert(before.count(), element);
    }

    fn pop(&mut self, end: End, show: impl FnOnce(&[u8])) {
        let at = if end == End::Left { 0 } else { self.queue.len().saturating_sub(1) };
        let Some(chunk) = self.queue.get_mut(at) else { return };
        chunk.take(if end == End::Left { 0 } else { chunk.count() - 1 }, show);
        if chunk.count() == 0 {
            self.queue.remove(at);
        }
        self.len -= 1;
    }

    /// Lets `remove` take elements from each chunk's share of a range.
    fn edit(&mut self, range: Range<usize>, remove: impl Fn(&mut Chunk, Range<usize>)) {
        let (first, mut inside) = self.locate(range.start);
        let (mut next, mut kept, mut left) = (first, first, range.len());
        while left > 0 {
            let chunk = &mut self.queue[next];
            let (count, share) = (chunk.count(), left.min(chunk.count() - inside));
            remove(chunk, inside..inside + share);
            self.len -= count - chunk.count();
            if chunk.count() > 0 && !self.merge_into_previous(next, kept) {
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
        let merges = before.is_small_with(after);
        if merges {
            self.queue[previous] = before.elements().chain(after.elements()).collect();
        }
        merges
    }
}

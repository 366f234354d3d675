//! A run of stream records. Those with the same names as the first store only their values.

use super::{BlockLimits, StreamId};
use crate::value::packed::{self, Elements};

#[derive(Clone)]
pub struct Block {
    base: StreamId,
    last_added: StreamId,
    names: Vec<u8>,
    /// For each record: milliseconds above the base, sequence, twice the body's length plus one
    /// if it has its own names, and the body.
    bytes: Vec<u8>,
    live: u64,
    added: usize,
}

#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub id: StreamId,
    shared_names: Option<&'a [u8]>,
    body: &'a [u8],
    /// The offset of the next record.
    end: usize,
}

impl<'a> Record<'a> {
    /// Names and values, alternating.
    pub fn fields(self) -> impl Iterator<Item = &'a [u8]> + Clone {
        let (mut names, mut body) =
            (self.shared_names.map(Elements::new), Elements::new(self.body));
        let pairs = std::iter::from_fn(move || {
            Some([names.as_mut().unwrap_or(&mut body).next()?, body.next()?])
        });
        pairs.flatten()
    }
}

impl Block {
    pub fn new(base: StreamId, fields: &[&[u8]]) -> Block {
        let mut names = Vec::new();
        fields.iter().step_by(2).for_each(|name| packed::append(&mut names, name));
        Block { base, last_added: base, names, bytes: Vec::new(), live: 0, added: 0 }
    }

    pub fn base(&self) -> StreamId {
        self.base
    }

    pub fn last_added(&self) -> StreamId {
        self.last_added
    }

    pub fn count(&self) -> u64 {
        self.live
    }

    pub fn memory(&self) -> usize {
        size_of::<Block>() + self.names.capacity() + self.bytes.capacity()
    }

    pub fn shrink(&mut self) {
        self.bytes.shrink_to_fit();
    }

    pub fn has_room(&self, fields: &[&[u8]], limits: BlockLimits) -> bool {
        let bytes = self.bytes.len() + fields.iter().map(|field| field.len()).sum::<usize>();
        (limits.records == 0 || self.added < limits.records)
            && (limits.bytes == 0 || bytes < limits.bytes)
    }

    pub fn append(&mut self, id: StreamId, fields: &[&[u8]]) {
        let shared = Elements::new(&self.names).eq(fields.iter().step_by(2).copied());
        let body = fields.iter().skip(shared.into()).step_by(1 + usize::from(shared));
        let length: usize = body.clone().map(|field| packed::size(field)).sum();
        for number in [id.ms - self.base.ms, id.seq, length as u64 * 2 + u64::from(!shared)] {
            packed::write_number(&mut self.bytes, number);
        }
        body.for_each(|field| packed::append(&mut self.bytes, field));
        (self.last_added, self.live, self.added) = (id, self.live + 1, self.added + 1);
    }

    pub fn records(&self) -> impl Iterator<Item = Record<'_>> + Clone {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || {
            let mut number = || packed::read_number(&mut rest);
            let (id, marked) =
                (StreamId { ms: self.base.ms + number()?, seq: number()? }, number()?);
            let body = rest.split_off(..marked as usize / 2)?;
            let shared_names = (marked % 2 == 0).then_some(&self.names[..]);
            Some(Record { id, shared_names, body, end: self.bytes.len() - rest.len() })
        })
    }

    /// Removes the records from `first` to `last`, and returns how many there were.
    pub fn remove(&mut self, first: StreamId, last: StreamId) -> u64 {
        let (mut start, mut end, mut removed) = (0, 0, 0);
        for record in self.records().take_while(|record| record.id <= last) {
            end = record.end;
            if record.id < first {
                start = end;
            } else {
                removed += 1;
            }
        }
        self.bytes.drain(start..end);
        self.live -= removed;
        removed
    }
}

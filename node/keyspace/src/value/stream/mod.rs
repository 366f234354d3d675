//! Streams: a log of records in packed blocks, and the groups that consume it.

mod block;
mod group;

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::sync::Arc;

use block::Block;
pub use block::Record;
pub use group::{Consumer, Group, Pending};

use super::{Large, renew_piece, typed};

/// Counts of added, read and delivered records stop here, because commands spell them as signed.
pub const MAX_COUNT: u64 = i64::MAX as u64;

/// The count after one more record.
pub fn one_more(count: u64) -> u64 {
    count.min(MAX_COUNT - 1) + 1
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    pub const MIN: StreamId = StreamId { ms: 0, seq: 0 };
    pub const MAX: StreamId = StreamId { ms: u64::MAX, seq: u64::MAX };

    pub fn next(self) -> Option<StreamId> {
        self.number().checked_add(1).map(StreamId::from_number)
    }

    pub fn previous(self) -> Option<StreamId> {
        self.number().checked_sub(1).map(StreamId::from_number)
    }

    fn number(self) -> u128 {
        u128::from(self.ms) << 64 | u128::from(self.seq)
    }

    fn from_number(number: u128) -> StreamId {
        StreamId { ms: (number >> 64) as u64, seq: number as u64 }
    }
}

impl fmt::Display for StreamId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = itoa::Buffer::new();
        f.write_str(digits.format(self.ms))?;
        f.write_str("-")?;
        f.write_str(digits.format(self.seq))
    }
}

typed!(Stream, Stream, Large::Stream(Box::default()));

impl std::ops::Deref for Stream {
    type Target = Log;

    fn deref(&self) -> &Log {
        let Some(Large::Stream(log)) = self.0.as_large() else {
            unreachable!("the entry is a stream")
        };
        log
    }
}

impl std::ops::DerefMut for Stream {
    fn deref_mut(&mut self) -> &mut Log {
        let Some(Large::Stream(log)) = self.0.as_large_mut() else {
            unreachable!("the entry is a stream")
        };
        log
    }
}

/// When a block is full. Zero is no limit.
#[derive(Clone, Copy)]
pub struct BlockLimits {
    pub records: usize,
    pub bytes: usize,
}

impl Default for BlockLimits {
    fn default() -> BlockLimits {
        BlockLimits { records: 100, bytes: 4096 }
    }
}

#[derive(Clone, Copy)]
pub enum Trim {
    MaxLength(u64),
    MinId(StreamId),
}

#[derive(Clone, Default)]
pub struct Log {
    /// No block is empty.
    blocks: VecDeque<Arc<Block>>,
    len: u64,
    pub last_id: StreamId,
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
    pub groups: BTreeMap<Vec<u8>, Arc<Group>>,
}

impl Log {
    pub fn count(&self) -> u64 {
        self.len
    }

    pub fn blocks(&self) -> usize {
        self.blocks.len()
    }

    /// The id of the oldest record, or zero.
    pub fn first_id(&self) -> StreamId {
        self.range(StreamId::MIN, StreamId::MAX).next().map_or(StreamId::MIN, |record| record.id)
    }

    /// Appends names and values, which alternate, under an id above all others.
    pub fn append(&mut self, id: StreamId, fields: &[&[u8]], limits: BlockLimits) {
        if !self.blocks.back().is_some_and(|block| block.has_room(fields, limits)) {
            if let Some(full) = self.blocks.back_mut().and_then(Arc::get_mut) {
                full.shrink();
            }
            self.blocks.push_back(Arc::new(Block::new(id, fields)));
        }
        Arc::make_mut(self.blocks.back_mut().expect("there is a block")).append(id, fields);
        self.len += 1;
        self.entries_added = one_more(self.entries_added);
        self.last_id = id;
    }

    pub fn get(&self, id: StreamId) -> Option<Record<'_>> {
        self.range(id, id).next()
    }

    /// The records from `first` to `last`, both included.
    pub fn range(
        &self,
        first: StreamId,
        last: StreamId,
    ) -> impl Iterator<Item = Record<'_>> + Clone {
        let records = self.blocks.range(self.block_for(first)..).flat_map(|block| block.records());
        records
            .skip_while(move |record| record.id < first)
            .take_while(move |record| record.id <= last)
    }

    pub fn range_reversed(
        &self,
        first: StreamId,
        last: StreamId,
    ) -> impl Iterator<Item = Record<'_>> {
        let blocks = self.blocks.range(..self.blocks.len().min(self.block_for(last) + 1)).rev();
        let records =
            blocks.flat_map(|block| block.records().collect::<Vec<_>>().into_iter().rev());
        records
            .skip_while(move |record| record.id > last)
            .take_while(move |record| record.id >= first)
    }

    fn block_for(&self, id: StreamId) -> usize {
        self.blocks.partition_point(|block| block.base() <= id).saturating_sub(1)
    }

    pub fn delete(&mut self, id: StreamId) -> bool {
        let found = self.get(id).is_some();
        if found {
            self.remove_from_block(self.block_for(id), id, id);
            self.max_deleted_id = self.max_deleted_id.max(id);
        }
        found
    }

    /// Drops old records: only whole blocks if `approximate`, and at most `limit` unless that is 0.
    pub fn trim(&mut self, trim: Trim, approximate: bool, limit: u64) -> u64 {
        let before = self.len;
        while let Some(block) = self.blocks.front() {
            let whole = match trim {
                Trim::MaxLength(length) => self.len - block.count() >= length,
                Trim::MinId(id) => block.last_added() < id,
            };
            if limit > 0 && before - self.len + block.count() > limit {
                break;
            }
            if whole {
                self.len -= block.count();
                self.blocks.pop_front();
                continue;
            }
            let last = match trim {
                Trim::MaxLength(length) => {
                    block.records().take(self.len.saturating_sub(length) as usize).last()
                }
                Trim::MinId(id) => block.records().take_while(|record| record.id < id).last(),
            };
            if let Some(last) = last.filter(|_| !approximate) {
                self.remove_from_block(0, StreamId::MIN, last.id);
            }
            break;
        }
        before - self.len
    }

    fn remove_from_block(&mut self, index: usize, first: StreamId, last: StreamId) {
        let block = Arc::make_mut(&mut self.blocks[index]);
        self.len -= block.remove(first, last);
        if block.count() == 0 {
            self.blocks.remove(index);
        }
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.groups.get(name).map(Arc::as_ref)
    }

    pub fn group_mut(&mut self, name: &[u8]) -> Option<&mut Group> {
        self.groups.get_mut(name).map(Arc::make_mut)
    }

    pub(super) fn repack(&mut self, cursor: u64) -> u64 {
        renew_piece(&mut self.blocks, cursor, |block| Arc::new(Block::clone(block)))
    }

    pub(super) fn memory(&self) -> usize {
        let sample = self.blocks.get(self.blocks.len() / 2).map_or(0, |block| block.memory());
        let pending: usize = self.groups.values().map(|group| group.pending().len()).sum();
        size_of::<Log>() + self.blocks.len() * sample + pending * 96
    }
}

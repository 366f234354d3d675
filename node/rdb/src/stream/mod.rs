//! Streams as plain data.
//!
//! On disk a stream is a run of blocks, each a listpack under the id of its first entry. A block
//! opens with its counts of live and deleted entries and a list of fields that its entries may share.

mod read;
mod write;

pub(crate) use read::read;
pub(crate) use write::write;

use crate::Version;

const DELETED: i64 = 1;
const SHARES_FIELDS: i64 = 2;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct StreamId {
    pub ms: u64,
    pub seq: u64,
}

impl StreamId {
    fn from_bytes(bytes: [u8; 16]) -> StreamId {
        let number = u128::from_be_bytes(bytes);
        StreamId { ms: (number >> 64) as u64, seq: number as u64 }
    }

    fn to_bytes(self) -> [u8; 16] {
        (u128::from(self.ms) << 64 | u128::from(self.seq)).to_be_bytes()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stream {
    /// In rising order, and none above the last id.
    pub entries: Vec<StreamEntry>,
    pub state: StreamState,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StreamEntry {
    pub id: StreamId,
    /// Fields and values in turn.
    pub fields: Vec<Vec<u8>>,
}

/// Everything about a stream but its entries.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StreamState {
    pub last_id: StreamId,
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
    pub groups: Vec<Group>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub name: Vec<u8>,
    pub last_delivered_id: StreamId,
    /// `None` where deletions have made it unknown.
    pub entries_read: Option<u64>,
    pub consumers: Vec<Consumer>,
    /// In rising order.
    pub pending: Vec<Pending>,
}

/// Times are milliseconds since 1970.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Consumer {
    pub name: Vec<u8>,
    pub seen_time: i64,
    /// -1 if it has never received an entry.
    pub active_time: i64,
}

/// An entry that was delivered and not yet acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pending {
    pub id: StreamId,
    /// An index into the group's consumers.
    pub consumer: usize,
    pub delivery_time: i64,
    pub delivery_count: u64,
}

impl StreamState {
    /// The lowest version that loses nothing of a stream with `length` entries.
    pub fn lowest_version(&self, length: usize) -> Version {
        let mut consumers = self.groups.iter().flat_map(|group| &group.consumers);
        let is_untouched =
            self.entries_added == length as u64 && self.max_deleted_id == StreamId::default();
        if consumers.any(|consumer| consumer.active_time != consumer.seen_time) {
            Version::V11
        } else if is_untouched && self.groups.is_empty() {
            Version::V9
        } else {
            Version::V10
        }
    }
}

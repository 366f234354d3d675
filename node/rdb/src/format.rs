//! The numbers that the format assigns.

use crc_fast::{CrcAlgorithm, Digest};

/// A version that we write. A server refuses versions above its own, so take the lowest that does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    /// Redis 5 and 6.
    V9 = 9,
    /// Redis 7.0, which added functions and the counters of streams.
    V10 = 10,
    /// Redis 7.2, which added the time when a stream's consumer was last active.
    V11 = 11,
}

pub(crate) const NEWEST_REDIS: u16 = 13;
pub(crate) const VALKEY: u16 = 80;
pub(crate) const FIRST_WITH_CHECKSUM: u16 = 5;

pub(crate) fn checksum() -> Digest {
    Digest::new(CrcAlgorithm::Crc64Redis)
}

pub(crate) mod opcode {
    /// A slot import in Valkey, and a key's module metadata in Redis.
    pub const BY_FAMILY: u8 = 243;
    pub const SLOT_INFO: u8 = 244;
    pub const FUNCTION: u8 = 245;
    pub const PRERELEASE_FUNCTION: u8 = 246;
    pub const MODULE_AUX: u8 = 247;
    pub const IDLE: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const AUX: u8 = 250;
    pub const RESIZE_DB: u8 = 251;
    pub const DEADLINE_MS: u8 = 252;
    pub const DEADLINE_SECONDS: u8 = 253;
    pub const SELECT_DB: u8 = 254;
    pub const END: u8 = 255;
}

pub(crate) mod kind {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT_SCORES: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const PRERELEASE_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_QUICKLIST: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_QUICKLIST_2: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const FIRST_HASH_WITH_DEADLINES: u8 = 22;
    pub const LAST_HASH_WITH_DEADLINES: u8 = 25;
    pub const STREAM_4: u8 = 26;
}

/// First bytes of a length or a string, beyond the 6-bit and 14-bit lengths.
pub(crate) mod prefix {
    pub const LENGTH_32: u8 = 0x80;
    pub const LENGTH_64: u8 = 0x81;
    pub const INT_8: u8 = 0xc0;
    pub const INT_16: u8 = 0xc1;
    pub const INT_32: u8 = 0xc2;
    pub const LZF: u8 = 0xc3;
}

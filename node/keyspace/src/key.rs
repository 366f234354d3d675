//! A key together with the two hashes that place it.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use siphasher::sip::SipHasher13;
use slotwise_slot::Slot;

#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub bytes: &'a [u8],
    pub place: Place,
}

/// Where a key lives. It is worked out once for each command, ahead of its execution.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    /// The first slot for every key of a keyspace that is not partitioned.
    pub slot: Slot,
    pub(crate) hash: u64,
}

/// SCAN shows the order of the table, so the hash has a secret key, or clients could flood it.
#[inline]
pub(crate) fn hash(bytes: &[u8]) -> u64 {
    static HASHER: LazyLock<SipHasher13> = LazyLock::new(|| {
        let secret = RandomState::new();
        SipHasher13::new_with_keys(secret.hash_one(0), secret.hash_one(1))
    });
    HASHER.hash(bytes)
}

//! A key together with the two hashes that place it.

use std::hash::{BuildHasher, RandomState};
use std::sync::OnceLock;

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

static HASHER: OnceLock<SipHasher13> = OnceLock::new();

/// Makes the order of every table the same in each run, if nothing has been hashed yet.
pub fn make_order_repeatable() {
    HASHER.get_or_init(SipHasher13::new);
}

/// SCAN shows the order of the table, so the hash has a secret key, or clients could flood it.
#[inline]
pub(crate) fn hash(bytes: &[u8]) -> u64 {
    let keyed = || {
        let secret = RandomState::new();
        SipHasher13::new_with_keys(secret.hash_one(0), secret.hash_one(1))
    };
    HASHER.get_or_init(keyed).hash(bytes)
}

//! Any payload is refused, or gives a value that can be dumped and restored again.

#![no_main]

use crc_fast::{CrcAlgorithm, checksum};
use libfuzzer_sys::fuzz_target;
use slotwise_commands::codec;
use slotwise_rdb::{PayloadReader, restore_functions};

fuzz_target!(|body: &[u8]| {
    // With a sound footer, so that the input gets past the checksum.
    let mut payload = [body, &11u16.to_le_bytes()].concat();
    payload.extend(checksum(CrcAlgorithm::Crc64Redis, &payload).to_le_bytes());
    let _ = restore_functions(&payload);

    let mut reader = PayloadReader::default();
    let Ok(value) = reader.restore(&payload) else { return };
    let entry = codec::read(b"key", &value, None);
    assert!(!entry.is_spent());

    let dumped = codec::dump(&entry, true).unwrap();
    let again = codec::read(b"key", &reader.restore(&dumped).unwrap(), None);
    assert_eq!(again.kind(), entry.kind());
    assert_eq!(
        codec::dump(&again, false).unwrap().len(),
        codec::dump(&entry, false).unwrap().len()
    );
});

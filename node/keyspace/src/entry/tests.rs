//! Entries against a plain vector, and the sharing of their allocations.

use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

proptest! {
    #[test]
    fn splices_match_a_vector(
        key in vec(any::<u8>(), 0..300),
        deadline: Option<i64>,
        splices in vec((any::<usize>(), 0..200usize, vec(any::<u8>(), 0..200)), 0..12),
    ) {
        let (mut entry, mut model) = (Entry::inline(Kind::Hash, &key, b"", deadline), Vec::new());
        entry.set_usage(0xab_cdef);
        entry.set_tag(0x3fff);
        entry.set_lanes(5);
        for (start, length, bytes) in splices {
            let start = start % (model.len() + 1);
            let range = start..model.len().min(start + length);
            entry.splice(range.clone(), bytes.len()).copy_from_slice(&bytes);
            model.splice(range, bytes);
            for seen in [&entry, &entry.clone()] {
                assert_eq!((seen.key(), seen.bytes(), seen.deadline()), (&key[..], &model[..], deadline));
                assert_eq!((seen.kind(), seen.usage(), seen.tag(), seen.lanes()), (Kind::Hash, 0xab_cdef, 0x3fff, 5));
            }
        }
    }
}

#[test]
fn a_frozen_entry_lasts_as_long_as_any_clone_however_many_there_are() {
    let mut clones = vec![Entry::frozen(b"key", b"value"); 70_000];
    assert_eq!(clones[0].start(), clones[1].start());
    assert_ne!(clones[0].start(), clones[66_000].start());
    clones.drain(1..69_000);
    let _reuses_freed_memory = vec![Entry::string(b"new", b"other", None); 100];
    assert!(clones.iter().all(|entry| entry.key() == b"key" && entry.bytes() == b"value"));
}

#[test]
fn a_large_value_is_shared_until_it_changes() {
    let value = Arc::new(Large::String(LongString::Own(b"old".into())));
    let mut entry = Entry::large(b"key", Arc::clone(&value), None);
    let copy = entry.clone();
    assert_eq!(Arc::strong_count(&value), 3);
    *entry.as_large_mut().unwrap() = Large::String(LongString::Own(b"new".into()));
    assert!(matches!(entry.as_large(), Some(Large::String(text)) if text[..] == *b"new"));
    assert!(matches!(copy.as_large(), Some(Large::String(text)) if text[..] == *b"old"));
    drop((entry, copy));
    assert_eq!(Arc::strong_count(&value), 1);
}

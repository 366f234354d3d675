//! Each collection against a naive twin, across the change from packed to large and back to empty.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use fastrand::Rng;
use slotwise_keyspace::Entry;
use slotwise_keyspace::value::stream::{BlockLimits, StreamId, Trim};
use slotwise_keyspace::value::{End, Hash, List, Set, SortedSet, Stream, Text, Typed};

const STEPS: usize = 12_000;

fn element(rng: &mut Rng, variety: u32) -> Vec<u8> {
    let repeats = if rng.u32(..400) == 0 { 3000 } else { 1 };
    rng.u32(..variety).to_string().repeat(repeats).into_bytes()
}

/// Mostly additions at first, and mostly removals later.
fn grows(rng: &mut Rng, step: usize) -> bool {
    rng.usize(..STEPS) > step * 2 / 3
}

#[test]
fn a_hash_and_a_set_match_a_map() {
    let (mut rng, mut hash, mut set, mut model) =
        (Rng::with_seed(1), Hash::new(b"k"), Set::new(b"k"), BTreeMap::new());
    for step in 0..STEPS {
        let (field, value) = (element(&mut rng, 20 + step as u32 / 4), element(&mut rng, 999));
        assert_eq!(hash.get(&field), model.get(&field).map(Vec::as_slice));
        assert_eq!(set.contains(&field), model.contains_key(&field));
        if grows(&mut rng, step) {
            assert_eq!(
                [hash.insert(&field, &value), set.insert(&field)],
                [model.insert(field, value).is_none(); 2]
            );
        } else {
            assert_eq!(
                [hash.remove(&field), set.remove(&field)],
                [model.remove(&field).is_some(); 2]
            );
        }
        assert_eq!([hash.count(), set.count()], [model.len(); 2]);
    }
    assert_eq!(
        hash.iter()
            .map(|(field, value)| (field.to_vec(), value.to_vec()))
            .collect::<BTreeMap<_, _>>(),
        model
    );
    assert_eq!(set.iter().collect::<BTreeSet<_>>(), model.keys().map(Vec::as_slice).collect());
}

#[test]
fn a_list_matches_a_vector() {
    let (mut rng, mut list, mut model) =
        (Rng::with_seed(2), List::new(b"k"), Vec::<Vec<u8>>::new());
    for step in 0..STEPS {
        let (element, index) =
            (element(&mut rng, 9), [0, model.len(), rng.usize(..=model.len())][step % 3]);
        let range = index..model.len().min(index + if step % 500 == 2 { 300 } else { 3 });
        if grows(&mut rng, step) {
            list.insert(index, &element);
            model.insert(index, element);
        } else if rng.bool() {
            list.remove(range.clone());
            model.drain(range);
        } else {
            list.remove_equal(range.clone(), &element);
            model.extract_if(range, |present| *present == element).for_each(drop);
        }
        assert_eq!(list.count(), model.len());
        assert!(list.iter_from(index).take(9).eq(model.iter().skip(index).take(9)));
        assert!(step % 200 != 0 || list.iter_reversed().eq(model.iter().rev()));
    }
}

#[test]
fn a_queue_of_mostly_equal_lengths_matches_a_vector_and_leaves_its_clones_alone() {
    let (mut rng, mut list, mut model) = (Rng::with_seed(5), List::new(b"k"), Vec::new());
    let mut earlier = (list.clone(), model.clone());
    for step in 0..3 * STEPS {
        let usual = [4, 30, 0, 700][step / 2000 % 4];
        let length = if rng.u32(..300) == 0 { rng.usize(..9000) } else { usual };
        let element: Vec<u8> = step.to_le_bytes().into_iter().cycle().take(length).collect();
        let (end, index) = if rng.bool() { (End::Left, 0) } else { (End::Right, model.len()) };
        if step % 97 == 0 {
            list.insert(model.len() / 3, &element);
            model.insert(model.len() / 3, element);
        } else if rng.usize(..3 * STEPS) > step {
            list.push(end, &element);
            model.insert(index, element);
        } else {
            let (mut popped, last) = (None, model.len().checked_sub(1));
            list.pop(end, |element| popped = Some(element.to_vec()));
            assert_eq!(popped, last.map(|last| model.remove(index.min(last))));
        }
        assert_eq!(list.count(), model.len());
        if step % 1000 == 999 {
            assert!(earlier.0.iter_from(0).eq(&earlier.1));
            earlier = (list.clone(), model.clone());
        }
    }
}

#[test]
fn a_sorted_set_matches_a_sorted_vector() {
    let (mut rng, mut set, mut model) =
        (Rng::with_seed(3), SortedSet::new(b"k"), Vec::<(f64, Vec<u8>)>::new());
    for step in 0..STEPS {
        let (member, score) =
            (element(&mut rng, 20 + step as u32 * 3), f64::from(rng.i32(-40..40)) / 3.0);
        let rank = set.rank(&member);
        assert!(
            rank.is_none_or(|rank| model[rank] == (set.score(&member).unwrap(), member.clone()))
        );
        if step < STEPS / 2 || grows(&mut rng, step) {
            set.insert(&member, score);
            rank.map(|rank| model.remove(rank));
            model.insert(
                model.partition_point(|(other, name)| (*other, name) < (score, &member)),
                (score, member),
            );
        } else {
            let start = rng.usize(..=model.len());
            let ranks = start..model.len().min(start + 5);
            let expected =
                model[ranks.clone()].iter().rev().map(|(score, name)| (&name[..], *score));
            assert!(set.range(ranks.clone(), true).eq(expected));
            set.remove_range(ranks.clone());
            model.drain(ranks);
        }
        assert_eq!(
            set.partition_point(|(_, other)| other < score),
            model.partition_point(|item| item.0 < score)
        );
        assert!(
            step % 200 != 0 || set.iter().eq(model.iter().map(|(score, name)| (&name[..], *score)))
        );
    }
}

#[test]
fn a_stream_matches_a_map() {
    let (mut rng, mut stream, mut model) = (Rng::with_seed(4), Stream::new(b"k"), BTreeMap::new());
    let id_at = |step: usize| StreamId { ms: step as u64 / 3 + 1, seq: step as u64 % 3 };
    for step in 0..STEPS / 3 {
        let fields = [element(&mut rng, 2), element(&mut rng, 99)];
        stream.append(id_at(step), &[&fields[0], &fields[1]], BlockLimits::default());
        model.insert(id_at(step), fields);
        let id = id_at(rng.usize(..=step));
        assert_eq!(stream.delete(id), model.remove(&id).is_some());
        if step % 300 == 299 {
            stream.trim(Trim::MaxLength(400), false, 0);
            model = model.into_iter().rev().take(400).collect();
            assert!(
                stream
                    .range_reversed(StreamId::MIN, id)
                    .map(|record| record.id)
                    .eq(model.range(..=id).rev().map(|item| *item.0))
            );
        }
        assert_eq!(stream.count(), model.len() as u64);
    }
    for (record, (id, fields)) in stream.range(StreamId::MIN, StreamId::MAX).zip(&model) {
        assert!(record.id == *id && record.fields().eq(fields));
    }
}

#[test]
fn a_string_keeps_its_bytes_as_it_grows() {
    let mut text = Text::new(b"k");
    text.set(b"abc");
    for length in [300, 20_000] {
        assert_eq!(text.padded(length).len(), length);
        assert_eq!(text.bytes()[..4], *b"abc\0");
    }
    text.set(b"d");
    assert_eq!(text.bytes(), b"d");
}

#[test]
fn a_string_keeps_the_buffer_that_it_fills_until_it_changes() {
    let buffer = Arc::new(vec![7; 50_000]);
    let _half = Entry::string_within(&buffer, b"k", &buffer[..25_000], None);
    let _elsewhere = Entry::string_within(&buffer, b"k", &buffer.to_vec(), None);
    assert_eq!(Arc::strong_count(&buffer), 1);
    let mut entry = Entry::string_within(&buffer, b"k", &buffer[20..], None);
    assert_eq!(Arc::strong_count(&buffer), 2);
    let text = Text::of_mut(&mut entry).unwrap();
    text.padded(0)[0] = 8;
    assert_eq!(text.bytes(), [&[8], &buffer[21..]].concat());
    assert_eq!((Arc::strong_count(&buffer), buffer[20]), (1, 7));
}

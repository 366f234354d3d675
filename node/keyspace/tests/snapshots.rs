//! A snapshot equals the data at its start, whatever happens while it is read.

use std::collections::BTreeMap;

use fastrand::Rng;
use proptest::prelude::*;
use slotwise_keyspace::value::stream::{BlockLimits, Group, StreamId};
use slotwise_keyspace::value::{End, Hash, List, Set, SortedSet, Stream, Text, Typed};
use slotwise_keyspace::{Cursor, Database, Entry, Key, Keyspace, Kind, Layout, Repacker};
use slotwise_slot::{Slot, SlotSet};

type Content = BTreeMap<(usize, Vec<u8>), (Option<i64>, Vec<Vec<u8>>)>;

fn record(content: &mut Content, database: usize, entry: &Entry) {
    let parts = match entry.kind() {
        Kind::String => vec![Text::of(entry).unwrap().bytes().to_vec()],
        Kind::List => List::of(entry).unwrap().iter_from(0).map(Vec::from).collect(),
        Kind::Set => Set::of(entry).unwrap().iter().map(Vec::from).collect(),
        Kind::Hash => {
            Hash::of(entry).unwrap().iter().map(|(field, value)| [field, value].concat()).collect()
        }
        Kind::SortedSet => SortedSet::of(entry)
            .unwrap()
            .iter()
            .map(|(name, score)| [name, &score.to_be_bytes()].concat())
            .collect(),
        Kind::Stream => {
            let stream = Stream::of(entry).unwrap();
            let records = stream
                .range(StreamId::MIN, StreamId::MAX)
                .map(|record| record.id.to_string().into());
            records
                .chain(stream.groups.values().map(|group| group.last_id.to_string().into()))
                .collect()
        }
    };
    let earlier = content.insert((database, entry.key().to_vec()), (entry.deadline(), parts));
    assert!(earlier.is_none(), "{entry:?} came twice");
}

fn value<'a, T: Typed>(database: &'a mut Database, key: Key) -> &'a mut T {
    if database.get(key).and_then(T::of).is_none() {
        database.insert(key, T::new(key.bytes).into_entry());
    }
    T::of_mut(database.edit(key).unwrap()).unwrap()
}

fn write_to_collection(database: &mut Database, key: Key, kind: Kind, rng: &mut Rng) {
    for _ in 0..if rng.u32(..8) == 0 { 200 } else { 1 } {
        let element = rng.u32(..900).to_string().into_bytes();
        match kind {
            Kind::String => {
                value::<Text>(database, key).padded(10_000)[rng.usize(..10_000)] = rng.u8(..)
            }
            Kind::List => value::<List>(database, key).push(End::Left, &element),
            Kind::Set => _ = value::<Set>(database, key).insert(&element),
            Kind::Hash => _ = value::<Hash>(database, key).insert(&element, &[rng.u8(..)]),
            Kind::SortedSet => value::<SortedSet>(database, key).insert(&element, rng.f64()),
            Kind::Stream => {
                let stream = value::<Stream>(database, key);
                let id = stream.last_id.next().unwrap();
                stream.append(id, &[b"f", &element], BlockLimits::default());
                stream.groups.entry(b"g".to_vec()).or_insert_with(|| Group::default().into());
                stream.group_mut(b"g").unwrap().last_id = id;
            }
        }
    }
}

fn change(keyspace: &mut Keyspace, rng: &mut Rng) {
    let (layout, number) = (keyspace.layout(), rng.usize(..keyspace.databases().len()));
    let name = format!("{{{}}}{}", rng.u32(..2), rng.u32(..900));
    let (key, database) = (layout.key(name.as_bytes()), &mut keyspace[number]);
    match rng.u32(..2000) {
        0 => keyspace.clear(),
        1 => database.clear_slots(&[key.place.slot].into_iter().collect()),
        2 => keyspace.replace(Keyspace::new(layout)),
        3..10 => keyspace.swap(0, number),
        // Expiry and eviction remove the entries that a scan or a sample finds.
        10..200 => {
            let victim = database.random().map(|entry| entry.key().to_vec()).unwrap_or_default();
            database.remove(layout.key(&victim));
        }
        200..300 => database.set_deadline(key, rng.bool().then(|| rng.i64(..))),
        300..450 => {
            let kind = Kind::ALL[rng.usize(..6)];
            write_to_collection(database, layout.key(kind.name().as_bytes()), kind, rng);
        }
        _ => _ = database.insert(key, Entry::string(key.bytes, &rng.u64(..).to_be_bytes(), None)),
    }
}

struct Open {
    cursor: Cursor,
    /// None once abandoned.
    expected: Option<Content>,
    seen: Content,
}

fn open(keyspace: &mut Keyspace, rng: &mut Rng) -> Option<Open> {
    let mut slots = SlotSet::full();
    if keyspace.layout() == Layout::Cluster && rng.bool() {
        slots.remove(Slot::of(b"0"));
    }
    let cursor = keyspace.open_snapshot(&slots)?;
    let mut expected = Content::new();
    for (number, database) in keyspace.databases().iter().enumerate() {
        let wanted = database
            .iter()
            .filter(|entry| slots.contains(keyspace.layout().key(entry.key()).place.slot));
        wanted.for_each(|entry| record(&mut expected, number, entry));
    }
    Some(Open { cursor, expected: Some(expected), seen: Content::new() })
}

fn content(keyspace: &Keyspace) -> Content {
    let mut content = Content::new();
    for (number, database) in keyspace.databases().iter().enumerate() {
        database.iter().for_each(|entry| record(&mut content, number, entry));
    }
    content
}

#[test]
fn repacking_changes_nothing_whatever_happens_between_its_steps() {
    let [mut repacked, mut twin] =
        [(); 2].map(|()| Keyspace::new(Layout::Standalone { databases: 2 }));
    let (mut repacker, mut passes) = (Repacker::default(), 0);
    for seed in 0..3000 {
        for keyspace in [&mut repacked, &mut twin] {
            let (mut rng, name) = (Rng::with_seed(seed), (seed % 1700).to_string());
            let (layout, kind) = (keyspace.layout(), Kind::ALL[rng.usize(..6)]);
            let (database, key) = (&mut keyspace[rng.usize(..2)], layout.key(name.as_bytes()));
            if database.remove(key).is_none() {
                database.insert(key, Entry::string(key.bytes, b"value", rng.bool().then_some(9)));
            }
            write_to_collection(database, layout.key(kind.name().as_bytes()), kind, &mut rng);
        }
        if !repacker.step(&mut repacked) {
            (repacker, passes) = (Repacker::default(), passes + 1);
        }
    }
    assert!(passes > 3 && content(&repacked) == content(&twin));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(16))]

    #[test]
    fn a_snapshot_equals_the_data_at_its_start(seed: u64, cluster: bool) {
        let mut rng = Rng::with_seed(seed);
        let mut keyspace = Keyspace::new(if cluster { Layout::Cluster } else { Layout::Standalone { databases: 2 } });
        let (mut cursors, mut compared) = (Vec::new(), 0);
        while compared < 12 {
            (0..rng.u32(..20)).for_each(|_| change(&mut keyspace, &mut rng));
            if cursors.is_empty() || rng.u32(..10) == 0 {
                cursors.extend(open(&mut keyspace, &mut rng));
            }
            let Open { cursor, mut expected, mut seen } = cursors.swap_remove(rng.usize(..cursors.len()));
            if rng.u32(..100) == 0 {
                keyspace.abandon(&cursor);
                expected = None;
            }
            let (batch, cursor) = keyspace.advance(cursor, rng.usize(..3000));
            batch.entries().for_each(|(database, entry)| record(&mut seen, database, entry));
            match (cursor, expected) {
                (Some(cursor), expected) => cursors.push(Open { cursor, expected, seen }),
                (None, Some(expected)) => {
                    assert!(seen == expected);
                    compared += 1;
                }
                (None, None) => {}
            }
        }
    }
}

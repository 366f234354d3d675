//! What is written reads back, and what is damaged gives an error.

use std::io::{BufReader, Read};

use proptest::prelude::*;
use slotwise_rdb::*;

fn stream() -> Stream {
    let id = |n: u64| StreamId { ms: n * n * n * n * n, seq: 300 - n };
    let entry = |n: u64| StreamEntry {
        id: id(n),
        fields: vec![vec![b'a' + u8::from(n.is_multiple_of(7))], n.to_string().into()],
    };
    let consumer = |name: &str| Consumer { name: name.into(), seen_time: 9, active_time: -1 };
    let pending =
        |n, consumer| Pending { id: id(n), consumer, delivery_time: 5, delivery_count: 2 };
    let group = Group {
        name: "workers".into(),
        last_delivered_id: id(3),
        entries_read: None,
        consumers: vec![consumer("ann"), consumer("bob")],
        pending: vec![pending(1, 1), pending(2, 0), pending(3, 1)],
    };
    let state = StreamState {
        last_id: id(200),
        max_deleted_id: id(150),
        entries_added: 200,
        groups: vec![group],
    };
    Stream { entries: (1..=120).map(entry).collect(), state }
}

const INFO: KeyInfo =
    KeyInfo { deadline: Some(1 << 41), idle_seconds: Some(70), frequency: Some(3) };

fn snapshot(checksum: bool) -> Vec<u8> {
    let mut writer =
        Writer::new(Vec::new(), Options { version: Version::V11, compress: true, checksum });
    writer.aux("repl-offset", "-70000").unwrap();
    writer.function(b"code").unwrap();
    writer.select_db(2);
    writer.resize_db(3, 1);
    writer.key(b"text", INFO).string(&b"abc".repeat(99)).unwrap();
    writer.key(b"scores", KeyInfo::default()).begin(Collection::SortedSet, 1).unwrap();
    writer.element(b"007").unwrap();
    writer.score(f64::INFINITY).unwrap();
    writer.key(b"stream", KeyInfo::default()).value(&Value::Stream(stream())).unwrap();
    writer.finish().unwrap()
}

fn read_all(bytes: &[u8]) -> Result<(), Error> {
    let mut reader = Reader::new(bytes)?;
    while reader.next_record()?.is_some() {}
    Ok(())
}

#[test]
fn a_snapshot_reads_back_through_any_buffer_and_leaves_what_follows() {
    let bytes = [snapshot(true), b"PING".into()].concat();
    for capacity in [1, 2, 7, 1 << 16] {
        let mut reader = Reader::new(BufReader::with_capacity(capacity, &bytes[..])).unwrap();
        let text = b"abc".repeat(99);
        for expected in [
            Record::Aux { name: b"repl-offset", value: b"-70000" },
            Record::Function(b"code"),
            Record::SelectDb(2),
            Record::Key { key: b"text", info: INFO, value: Value::String(&text) },
        ] {
            assert_eq!(reader.next_record().unwrap(), Some(expected));
        }
        let Ok(Some(Record::Key { value: Value::SortedSet(members, scores), .. })) =
            reader.next_record()
        else {
            panic!("expected the sorted set");
        };
        assert_eq!((members.iter().collect(), scores), (vec![&b"007"[..]], &[f64::INFINITY][..]));
        let last = Record::Key {
            key: b"stream",
            info: KeyInfo::default(),
            value: Value::Stream(stream()),
        };
        assert_eq!(reader.next_record().unwrap(), Some(last));
        assert_eq!(reader.next_record().unwrap(), None);
        let mut rest = String::new();
        reader.into_inner().read_to_string(&mut rest).unwrap();
        assert_eq!(rest, "PING");
    }
}

#[test]
fn every_truncation_is_reported_with_its_offset() {
    let bytes = snapshot(true);
    for length in 9..bytes.len() {
        let message = read_all(&bytes[..length]).unwrap_err().to_string();
        assert_eq!(message, format!("the data ends too early (at byte {length})"));
    }
}

#[test]
fn foreign_headers_and_false_lengths_are_refused() {
    let cause = |bytes: &[u8]| read_all(bytes).unwrap_err().cause;
    assert!(matches!(cause(b"REDIS0014"), Cause::Version(14)));
    assert!(matches!(cause(b"*1\r\n$4\r\nPING"), Cause::NotRdb));
    assert!(matches!(cause(b"REDIS0009\0\x81\x7f\0\0\0\0\0\0\0"), Cause::Truncated));
    assert!(matches!(cause(b"REDIS0009\0\xc3\x01\x81\x7f\0\0\0\0\0\0\0\0"), Cause::Damaged(_)));
    let message = cause(b"REDIS0009\x07\x01k").to_string();
    assert_eq!(message, "module types are not supported, and the key 'k' needs them");
}

#[test]
fn a_payload_has_the_lowest_version_that_loses_nothing() {
    let version = |stream: &Stream| {
        let value = Value::Stream(stream.clone());
        let payload = dump(true, |out| out.value(&value)).unwrap();
        assert_eq!(PayloadReader::default().restore(&payload).unwrap(), value);
        payload[payload.len() - 10]
    };
    let mut stream = stream();
    assert_eq!(version(&stream), 11);
    stream.state.groups.clear();
    assert_eq!(version(&stream), 10);
    assert_eq!(version(&Stream::default()), 9);
}

#[test]
fn functions_and_values_are_not_taken_for_each_other() {
    let functions = dump_functions(["one", "two"]);
    assert_eq!(restore_functions(&functions).unwrap(), [b"one", b"two"]);
    assert!(matches!(PayloadReader::default().restore(&functions), Err(PayloadError::Damaged(_))));
    let value = dump(false, |out| out.string(b"x")).unwrap();
    assert!(matches!(restore_functions(&value), Err(PayloadError::Damaged(_))));
    assert!(matches!(restore_functions(&functions[1..]), Err(PayloadError::Footer)));
}

proptest! {
    #[test]
    fn any_list_reads_back(bytes: Vec<Vec<u8>>, numbers: Vec<(i64, u8)>, compress: bool) {
        let numbers = numbers.iter().map(|(number, shift)| (number >> (shift % 64)).to_string().into_bytes());
        let elements: Vec<Vec<u8>> = bytes.into_iter().chain(numbers).chain([vec![7; 70_000]]).collect();
        let payload = dump(compress, |out| out.list(elements.len(), &elements)).unwrap();
        let mut reader = PayloadReader::default();
        let Ok(Value::List(read)) = reader.restore(&payload) else { panic!("expected a list") };
        assert!(read.iter().eq(&elements));
    }

    #[test]
    fn an_altered_snapshot_is_refused(index: prop::sample::Index, flip in 1..=255u8) {
        let mut bytes = snapshot(true);
        // The header is spared: altered to a version without checksums, the file would be valid.
        *index.get_mut(&mut bytes[9..]) ^= flip;
        assert!(read_all(&bytes).is_err());
    }
}

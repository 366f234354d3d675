//! What earlier versions wrote once a stream's counts had passed their limit.

use slotwise_rdb::{Consumer, Group, Options, Pending, StreamId, StreamState, Version, Writer};
use slotwise_resp::encode_command;

use crate::state::stream_counts;
use crate::ways::{Node, assert_survives, load};

const MAX: u64 = i64::MAX as u64;

#[test]
fn a_snapshot_with_overflowed_counts_loads() {
    let id = StreamId { ms: 1, seq: 1 };
    let group = Group {
        name: b"g".into(),
        last_delivered_id: id,
        entries_read: Some(MAX + 1),
        consumers: vec![Consumer { name: b"c".into(), seen_time: 1, active_time: 1 }],
        pending: vec![Pending { id, consumer: 0, delivery_time: 1, delivery_count: MAX + 1 }],
    };
    let state = StreamState {
        last_id: id,
        entries_added: MAX + 1,
        groups: vec![group],
        ..Default::default()
    };
    let options = Options { version: Version::V10, compress: true, checksum: true };
    let mut writer = Writer::new(Vec::new(), options);
    writer.key(b"s", Default::default()).stream(1, [(id, ["a", "1"])], &state).unwrap();

    let store = load(&writer.finish().unwrap(), "overflowed counts");
    assert_eq!(stream_counts(&store, b"s"), [Some(MAX), None, Some(MAX)]);
    assert_survives(&store, "overflowed counts");
}

#[test]
fn overflowed_counts_are_replayed_but_refused_from_clients() {
    let sound = ["XADD s 1-1 a 1", "XGROUP CREATE s g 0"];
    let overflowed = [
        "XGROUP SETID s g 1-1 ENTRIESREAD -9223372036854775808",
        "XCLAIM s g c 0 1-1 TIME 1 RETRYCOUNT 9223372036854775808 FORCE JUSTID",
    ];
    let (mut aof, mut replica, mut primary) = (Vec::new(), Node::replica(), Node::primary());
    for line in sound.iter().chain(&overflowed) {
        encode_command(&mut aof, &line.split(' ').collect::<Vec<_>>());
        assert_eq!(primary.run_line(line).is_ok(), sound.contains(line), "{line}");
    }
    replica.replay(&aof, "overflowed counts");
    assert_eq!(stream_counts(&replica.store, b"s"), [Some(1), None, Some(MAX)]);
}

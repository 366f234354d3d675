//! Full syncs that break off, are outrun by writes, or lose their replica.

use slotwise_e2e::{Server, Stop, alongside, wait_until};

use crate::content::{Content, fill, fill_with_noise};
use crate::number;
use crate::relay::Relay;
use crate::replication::{follow, wait_until_level};

const MEGABYTE: usize = 1 << 20;

/// With more data than the sockets of a stalled link can hold.
fn large_primary() -> Server {
    let primary = Server::ours().set("enable-debug-command", "yes").set("rdbcompression", "no");
    let primary = primary.start();
    primary.client().ok(&["DEBUG", "POPULATE", "4000", "key", "16000"]);
    primary
}

fn stall_halfway(replica: &Server, primary: &Server, bytes: usize) -> Relay {
    let relay = Relay::to(primary);
    relay.allow(bytes);
    relay.attach(replica);
    relay.wait_until_spent();
    relay
}

#[test]
fn a_sync_that_breaks_off_leaves_the_old_data() {
    let (primary, replica) = (large_primary(), Server::ours().start());
    fill(&replica, "old");
    let old = Content::of(&replica);
    let relay = stall_halfway(&replica, &primary, 10 * MEGABYTE);
    old.assert_on(&replica);
    relay.cut();
    wait_until("the sync has failed", || number(&replica, "master_sync_in_progress") == 0);
    old.assert_on(&replica);

    relay.allow(usize::MAX);
    wait_until_level(&replica, &primary);
    assert_eq!(replica.client().int(&["DBSIZE"]), 4001);
}

#[test]
fn without_room_for_both_copies_half_of_one_is_never_served_or_offered() {
    let (primary, replica) = (large_primary(), Server::ours().set("maxmemory", "20mb").start());
    fill_with_noise(&replica, "old", 1000, 10_000);
    let relay = stall_halfway(&replica, &primary, 30 * MEGABYTE);
    wait_until("the old data is dropped", || number(&replica, "loading") == 1);
    assert!(replica.client().error(&["GET", "key:1"]).starts_with("LOADING"));
    relay.cut();
    wait_until("the sync has failed", || number(&replica, "master_sync_in_progress") == 0);
    assert_eq!(replica.client().int(&["DBSIZE"]), 0);
    assert!(replica.client().error(&["PSYNC", "?", "-1"]).starts_with("NOMASTERLINK"));
}

#[test]
fn a_sync_finishes_however_fast_and_large_the_writes() {
    let (primary, replica) = (large_primary(), Server::ours().set("enable-debug-command", "yes"));
    let replica = replica.start();
    let mut admin = primary.client();
    admin.ok(&["CONFIG", "SET", "repl-backlog-size", "16kb"]);
    admin.ok(&["CONFIG", "SET", "client-output-buffer-limit", "replica 16mb 0 0"]);
    admin.int(&["SETRANGE", "huge", &(20 * MEGABYTE).to_string(), "x"]);
    let relay = stall_halfway(&replica, &primary, MEGABYTE);
    admin.send(&["SET", "huge-too", &"y".repeat(20 * MEGABYTE)]);
    let write_until = |stop: &Stop| {
        while !stop.is_due() {
            fill_with_noise(&primary, "key:", 200, 16_000);
        }
    };
    alongside(write_until, || {
        relay.allow(usize::MAX);
        wait_until("the sync finishes", || replica.info("master_link_status") == "up");
    });
    assert_eq!(admin.read().as_str(), Some("OK"));
    wait_until_level(&replica, &primary);
    assert_eq!(number(&primary, "sync_full"), 1);
    assert_eq!(replica.client().int(&["STRLEN", "huge-too"]), 20 * MEGABYTE as i64);
    for key in ["key:0", "key:199", "key:3999"] {
        assert!(replica.client().call(&["GET", key]) == primary.client().call(&["GET", key]));
    }
}

#[test]
fn a_snapshot_stops_and_is_freed_when_its_replica_goes_away() {
    let primary = large_primary();
    // More than there are cursors, so that one which stayed open would block the last sync.
    for round in 1..=5 {
        let mut replica = Server::ours().start();
        let relay = stall_halfway(&replica, &primary, MEGABYTE);
        replica.kill();
        relay.cut();
        wait_until("the snapshot stops", || primary.log().matches("has stopped").count() == round);
    }
    let replica = Server::ours().start();
    let relay = stall_halfway(&replica, &primary, MEGABYTE);
    primary.client().ok(&["FLUSHALL"]);
    assert!(number(&primary, "used_memory") > 30 * MEGABYTE as u64);
    relay.cut();
    wait_until("the data is freed", || number(&primary, "used_memory") < 10 * MEGABYTE as u64);
    follow(&replica, &primary);
}

#[test]
fn a_slow_reader_of_only_a_snapshot_is_kept_no_stream_and_so_outlasts_any_writes() {
    let builder = Server::ours().set("client-output-buffer-limit", "replica 1mb 0 0");
    let server = builder.set("repl-backlog-size", "16kb").set("rdbcompression", "no").start();
    let (mut client, mut reader, value) = (server.client(), server.client(), "x".repeat(10_000));
    let set = |key: String| slotwise_e2e::command(&["SET", &key, &value]);
    client.pipeline((0..4000).map(|number| set(number.to_string())));

    reader.ok(&["REPLCONF", "rdb-only", "1", "capa", "eof"]);
    reader.send(&["SYNC"]);
    wait_until("the transfer begins", || server.info("slave0").contains("send_bulk"));
    client.pipeline((0..1000).map(|_| set("new".into())));
    // A deadline is noticed by the same tick that would drop the reader.
    client.ok(&["SET", "brief", "1", "PX", "1"]);
    wait_until("a tick has passed", || server.info("expired_keys") == "1");
    assert!(server.info("repl_backlog_histlen").parse::<u64>().unwrap() < 1 << 20);

    let bytes = std::io::copy(reader.stream(), &mut std::io::sink()).unwrap();
    assert!(bytes > 40_000_000, "{bytes}");
}

//! What a move does, what it shows meanwhile, and what it refuses.

use std::fs;

use slotwise_e2e::{Cluster, Program, Value, command, needs_peer, wait_until};

use crate::*;

/// Values of every type, of which the large ones take several pieces.
fn fill_with_every_type(source: &Server) {
    let mut lines = vec![
        "SET {b}text hello PXAT 4102444800000".to_owned(),
        "SETRANGE {b}long 300000 end".into(),
        "XGROUP CREATE {b}empty readers $ MKSTREAM".into(),
    ];
    for (size, count) in [("small", 5), ("large", 5000)] {
        for n in 1..=count {
            lines.push(format!("RPUSH {{b}}{size}-list item{n}"));
            lines.push(format!("SADD {{b}}{size}-set {n}"));
            lines.push(format!("HSET {{b}}{size}-hash field{n} {n}"));
            lines.push(format!("ZADD {{b}}{size}-scores {}.5 member{n}", n % 7));
            lines.push(format!("XADD {{b}}{size}-stream {n}-1 n {n}"));
        }
        lines.push(format!("PEXPIREAT {{b}}{size}-hash 4102444800000"));
        lines.push(format!("XGROUP CREATE {{b}}{size}-stream readers 0"));
        lines.push(format!("XREADGROUP GROUP readers alice COUNT 3 STREAMS {{b}}{size}-stream >"));
        lines.push(format!("XDEL {{b}}{size}-stream 2-1 {count}-1"));
    }
    let replies = source
        .client()
        .pipeline(lines.iter().map(|line| command(&Vec::from_iter(line.split(' ')))));
    assert!(!replies.iter().any(|reply| matches!(reply, Value::Error(_))));
}

#[test]
fn every_type_reaches_the_target_its_replica_and_its_aof() {
    let mut cluster = cluster().replicas(1).set("appendonly", "yes").start();
    fill_with_every_type(&cluster[0]);
    let library = "#!lua name=lib\nredis.register_function('seven', function() return 7 end)";
    cluster[0].client().text(&["FUNCTION", "LOAD", library]);
    let details = |server: &Server| {
        let questions = [
            "XPENDING {b}large-stream readers - + 9",
            "XINFO GROUPS {b}large-stream",
            "PEXPIRETIME {b}large-hash",
            "FCALL seven 0",
        ];
        let mut answers =
            questions.map(|line| server.client().call(&Vec::from_iter(line.split(' '))));
        answers[0] = Value::Int(answers[0].as_items().unwrap().len() as i64);
        (digest(server), answers)
    };
    let before = details(&cluster[0]);

    start_move(&cluster[0], &cluster[1]);
    assert_eq!([ending(&cluster[0]), ending(&cluster[1])], ["success"; 2]);
    assert_eq!(cluster[0].newest_move("keys_moved"), Value::Int(13));
    assert_eq!(
        cluster[0].client().error(&["GET", "{b}text"]),
        format!("MOVED 3300 {}", cluster[1].address())
    );
    assert_eq!(details(&cluster[1]), before);
    wait_until("the replicas follow", || digest(&cluster[4]) == before.0 && size(&cluster[3]) == 0);
    assert_eq!(size(&cluster[0]), 0);

    cluster.iter_mut().for_each(Server::kill);
    cluster.iter_mut().for_each(Server::restart);
    cluster.wait_until_settled();
    assert_eq!((digest(&cluster[1]), size(&cluster[0])), (before.0, 0));
}

#[test]
fn changes_that_read_keys_which_have_not_been_sent_arrive_right() {
    let cluster = cluster().start();
    let (source, target) = (&cluster[0], &cluster[1]);
    // They come first in the walk, and are more than the sender takes at once.
    let ballast = (0..)
        .map(|n| format!("ballast{n}"))
        .filter(|key| (3000..3300).contains(&slotwise_slot::Slot::of(key.as_bytes()).index()));
    source
        .client()
        .pipeline(ballast.take(300).map(|key| command(&["SET", &key, &"v".repeat(5000)])));
    fill_with_every_type(source);
    source.client().ok(&["MSET", "{b}weight-1", "9", "{b}weight-2", "-9"]);
    stall_halfway(source, target);
    for line in [
        "SUNIONSTORE {b}union {b}large-set",
        "COPY {b}large-scores {b}copy",
        "SORT {b}small-set BY {b}weight-* STORE {b}sorted",
        "RENAME {b}large-list {b}renamed",
        "SPOP {b}large-set 100",
        "XREADGROUP GROUP readers bob STREAMS {b}small-stream >",
        "EVAL return(redis.call('del','{b}text')) 0",
    ] {
        assert!(
            !matches!(source.client().call(&Vec::from_iter(line.split(' '))), Value::Error(_)),
            "{line}"
        );
    }
    let expected = digest(source);
    set_rate(source, "0");
    assert_eq!(ending(source), "success");
    assert_eq!(digest(target), expected);
}

#[test]
fn arriving_keys_are_invisible_and_a_cancel_leaves_no_trace() {
    let cluster = cluster().replicas(1).start();
    let (source, target) = (&cluster[0], &cluster[1]);
    fill(source);
    let before = digest(source);
    stall_halfway(source, target);
    target.client().ok(&["CONFIG", "SET", "maxmemory-policy", "allkeys-random"]);
    for node in [target, &cluster[4]] {
        let mut client = node.client();
        assert_eq!((size(node), client.int(&["CLUSTER", "COUNTKEYSINSLOT", "3300"])), (0, 0));
        assert_eq!(client.call(&["KEYS", "*"]), Value::Array(vec![]));
        assert_eq!(client.call(&["SCAN", "0"]).as_items().unwrap()[1], Value::Array(vec![]));
        assert_eq!(client.call(&["RANDOMKEY"]), Value::Null);
    }

    source.client().ok(&["CLUSTER", "CANCELSLOTMIGRATIONS"]);
    assert_eq!(ending(source), "cancelled");
    assert_eq!(ending(target), "failed the source has closed the connection");
    assert_eq!(digest(source), before);
    wait_until("the target has dropped them", || {
        target.client().ok(&["SAVE"]);
        fs::metadata(target.folder().join("dump.rdb")).unwrap().len() < 500
    });
    assert_eq!(
        source.client().error(&["CLUSTER", "CANCELSLOTMIGRATIONS"]),
        "ERR No migrations ongoing"
    );
}

#[test]
fn a_flush_or_a_lack_of_memory_fails_the_move_with_the_cause() {
    let cluster = cluster().start();
    let (source, target) = (&cluster[0], &cluster[1]);
    fill(source);
    target.client().ok(&["CONFIG", "SET", "maxmemory", "1"]);
    start_move(source, target);
    assert!(ending(source).contains("OOM"));
    target.client().ok(&["CONFIG", "SET", "maxmemory", "0"]);

    stall_halfway(source, target);
    target.client().ok(&["FLUSHALL"]);
    assert_eq!(ending(target), "failed this node was flushed");
    set_rate(source, "0");
    assert!(ending(source).starts_with("failed"));
    assert_eq!(size(source), KEYS);

    stall_halfway(source, &cluster[2]);
    source.client().ok(&["FLUSHALL"]);
    assert_eq!(ending(source), "failed the source was flushed");
}

#[test]
fn a_wrong_request_is_refused_by_name() {
    let cluster = cluster().replicas(1).start();
    let [own, other, replica] = [0, 1, 4].map(|index| cluster[index].id());
    for (request, cause) in [
        ("SLOTSRANGE 1 2".to_owned(), "syntax error"),
        (format!("SLOTSRANGE 1 NODE {other}"), "out of range slot"),
        (format!("SLOTSRANGE 2 1 NODE {other}"), "greater than"),
        (format!("SLOTSRANGE 1 5 3 8 NODE {other}"), "overlaps"),
        (format!("SLOTSRANGE 1 2 NODE {other} SLOTSRANGE 2 3 NODE {other}"), "overlap"),
        (format!("SLOTSRANGE 1 16000 NODE {other}"), "not served by this node"),
        (format!("SLOTSRANGE 1 2 NODE {own}"), "can not be this node"),
        (format!("SLOTSRANGE 1 2 NODE {replica}"), "not a working primary"),
        ("SLOTSRANGE 1 2 NODE nobody".into(), "Invalid node name"),
    ] {
        let words = ["CLUSTER", "MIGRATESLOTS"].into_iter().chain(request.split(' '));
        let error = cluster[0].client().error(&Vec::from_iter(words));
        assert!(error.contains(cause), "{request}: {error}");
    }
    assert_eq!(cluster[0].newest_move("state"), Value::Null);
}

#[test]
fn a_stock_target_is_refused_with_the_way_that_works() {
    let Some(stock) = needs_peer("valkey-9") else { return };
    let cluster = Cluster::with_shards(2).programs([Program::ours(), stock]).start();
    let request = ["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", "1", "2", "NODE", &cluster[1].id()];
    assert!(cluster[0].client().error(&request).contains("key by key"));
}

#[test]
fn slot_stats_find_the_one_large_value_among_small_ones() {
    let cluster = cluster().start();
    fill(&cluster[0]);
    cluster[0].client().int(&["SETRANGE", "{b}large", "5000000", "x"]);
    wait_until("the slot has been measured", || {
        let rows = cluster[0].client().call(&[
            "CLUSTER",
            "SLOT-STATS",
            "ORDERBY",
            "memory-bytes",
            "LIMIT",
            "1",
        ]);
        let [slot, stats] = rows.as_items().unwrap()[0].as_items().unwrap() else {
            panic!("{rows:?}")
        };
        let stats = stats.as_items().unwrap();
        assert_eq!((slot, &stats[1]), (&Value::Int(3300), &Value::Int(KEYS + 1)));
        (5_600_000..6_500_000).contains(&stats[3].as_int().unwrap())
    });
}

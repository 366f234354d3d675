//! Either end of a move dies or fails over.

use slotwise_e2e::{Signal, wait_until};

use crate::*;

/// Every key is on one primary and its replicas, and no slot is left open.
#[track_caller]
fn assert_whole(cluster: &Cluster) {
    cluster.wait_until_settled();
    let primaries = || cluster.running().filter(|server| server.is_primary());
    wait_until("each key is there once", || primaries().map(size).sum::<i64>() == KEYS);
    assert!(
        cluster.running().all(|server| !server.client().text(&["CLUSTER", "NODES"]).contains('['))
    );
    assert_eq!(cluster.router().call(&["STRLEN", "{b}key0"]), Value::Int(200));
}

fn filled() -> Cluster {
    let cluster = cluster().replicas(1).start();
    fill(&cluster[0]);
    wait_until("the replica has the keys", || size(&cluster[3]) == KEYS);
    cluster
}

#[test]
fn the_successor_of_a_target_that_dies_at_once_has_the_slots_and_the_keys() {
    let mut cluster = filled();
    start_move(&cluster[0], &cluster[1]);
    let mut client = cluster[0].client();
    while !matches!(client.call(&["GET", "{b}key0"]), Value::Error(_)) {}
    cluster[1].kill();
    assert_whole(&cluster);
    assert_eq!(size(&cluster[4]), KEYS);
}

#[test]
fn the_source_keeps_the_slots_until_the_replicas_of_the_target_have_the_keys() {
    let mut cluster = cluster().replicas(1).set("cluster-node-timeout", 600_000).start();
    fill(&cluster[0]);
    cluster[4].signal(Signal::Stop);
    start_move(&cluster[0], &cluster[1]);
    wait_until("the target has the keys", || {
        cluster[1].newest_move("keys_moved") == Value::Int(KEYS)
    });
    let requests = || {
        cluster[1]
            .client()
            .text(&["INFO", "commandstats"])
            .lines()
            .find(|line| line.contains("importslots"))
            .unwrap()
            .split(',')
            .next()
            .unwrap()
            .to_owned()
    };
    for _ in 0..2 {
        let before = requests();
        wait_until("the source asks again", || requests() != before);
    }
    assert_eq!(cluster[0].client().int(&["APPEND", "{b}key1", "x"]), 201);
    cluster[4].signal(Signal::Continue);
    assert_eq!(ending(&cluster[0]), "success");
}

#[test]
fn a_move_is_undone_when_either_end_crashes_or_hands_over() {
    for (victim, signal) in
        [(0, Signal::Kill), (1, Signal::Kill), (0, Signal::Terminate), (1, Signal::Terminate)]
    {
        let mut cluster = filled();
        stall_halfway(&cluster[0], &cluster[1]);
        cluster[victim].signal(signal);
        cluster[victim].wait_for_exit();
        assert!(ending(&cluster[1 - victim]).starts_with("failed"));
        assert_whole(&cluster);
        cluster[victim].restart();
        assert_whole(&cluster);

        let [source, target] =
            [0, 1].map(|end| &cluster[if end == victim { end + 3 } else { end }]);
        assert_eq!(size(source), KEYS);
        set_rate(source, "0");
        start_move(source, target);
        assert_eq!(ending(source), "success");
        assert_whole(&cluster);
    }
}

#[test]
fn a_target_that_restarts_halfway_keeps_its_part_hidden_and_then_drops_it() {
    for (name, value) in [("appendonly", "yes"), ("save", "3600 1")] {
        let mut cluster = cluster().set(name, value).start();
        fill(&cluster[0]);
        stall_halfway(&cluster[0], &cluster[1]);
        let saved = |target: &Server| {
            target.client().ok(&["SAVE"]);
            std::fs::metadata(target.folder().join("dump.rdb")).unwrap().len()
        };
        assert!(saved(&cluster[1]) > 500);
        cluster[1].restart();
        assert_eq!(size(&cluster[1]), 0);
        assert_whole(&cluster);
        cluster[1].client().ok(&["CONFIG", "SET", "cluster-node-timeout", "2000"]);
        wait_until("the part is dropped", || saved(&cluster[1]) < 500);
    }
}

#[test]
fn a_shard_with_a_failed_replica_takes_no_slots() {
    let mut cluster = cluster().replicas(1).set("cluster-node-timeout", 5000).start();
    fill(&cluster[0]);
    let id = cluster[4].id();
    cluster[4].kill();
    start_move(&cluster[0], &cluster[1]);
    assert!(ending(&cluster[0]).contains(&format!("replica {id} has failed")));
    assert_eq!(size(&cluster[0]), KEYS);
}

#[test]
fn the_successor_of_a_source_drops_keys_that_its_primary_did_not_get_to() {
    let mut cluster = filled();
    // The replica stays on the bus, but hears no more of the stream.
    cluster[3].client().ok(&["CONFIG", "SET", "masterauth", "wrong"]);
    cluster[3].client().int(&["CLIENT", "KILL", "TYPE", "master"]);
    start_move(&cluster[0], &cluster[1]);
    assert_eq!(ending(&cluster[0]), "success");
    let moved = format!("MOVED 3300 {}", cluster[1].address());
    wait_until("the replica has heard", || cluster[3].client().error(&["GET", "{b}key0"]) == moved);
    assert_eq!(size(&cluster[3]), KEYS);
    cluster[0].kill();
    assert_whole(&cluster);
}

//! A shard that has given slots away restarts from files that are older than the move.

use std::fs;
use std::path::PathBuf;

use slotwise_e2e::needs_peer;

use crate::*;

/// In slot 0, which the first shard keeps.
const STAYING: &str = "{06S}stays";

fn filled(cluster: ClusterBuilder) -> Cluster {
    let cluster = cluster.set("cluster-allow-replica-migration", "no").start();
    fill(&cluster[0]);
    cluster[0].client().ok(&["SET", STAYING, "1"]);
    cluster
}

fn save(server: &Server) {
    wait_until("it has the keys", || size(server) == KEYS + 1);
    server.client().ok(&["SAVE"]);
}

fn move_range(source: &Server, target: &Server) {
    start_move(source, target);
    assert_eq!(ending(source), "success");
}

fn has_ceded(server: &Server) -> bool {
    fs::read_to_string(server.folder().join("nodes.conf")).unwrap().contains("cededSlots")
}

#[track_caller]
fn wait_until_it_serves(server: &Server) {
    wait_until("it serves", || server.client().call(&["STRLEN", STAYING]) == Value::Int(1));
}

#[test]
fn a_source_drops_the_moved_keys_of_an_older_snapshot_and_deleted_keys_do_not_return() {
    let mut cluster = filled(cluster());
    save(&cluster[0]);
    move_range(&cluster[0], &cluster[1]);
    for _ in 0..2 {
        cluster[0].restart();
        wait_until_it_serves(&cluster[0]);
        assert_eq!(size(&cluster[0]), 1);
    }
    cluster.wait_until_settled();
    assert_eq!(cluster[1].client().int(&["DEL", "{b}key0"]), 1);
    move_range(&cluster[1], &cluster[0]);
    assert_eq!(cluster[0].client().int(&["EXISTS", "{b}key0"]), 0);
    assert_eq!(size(&cluster[0]), KEYS);
    wait_until("the slots are no longer ceded", || !has_ceded(&cluster[0]));
}

#[test]
fn the_replica_and_the_aof_follow_a_source_that_lost_the_end_of_its_aof() {
    let mut cluster =
        filled(cluster().replicas(1).set("appendonly", "yes").set("appendfsync", "always"));
    let folder = cluster[0].folder().join("appendonlydir");
    let read = |path: PathBuf| (fs::read(&path).unwrap(), path);
    let older: Vec<_> =
        fs::read_dir(&folder).unwrap().map(|entry| read(entry.unwrap().path())).collect();
    move_range(&cluster[0], &cluster[1]);
    cluster[3].kill();
    cluster[0].kill();
    fs::remove_dir_all(&folder).unwrap();
    fs::create_dir(&folder).unwrap();
    older.iter().for_each(|(bytes, path)| fs::write(path, bytes).unwrap());
    // With its files, the replica would be ahead and take over.
    fs::remove_dir_all(cluster[3].folder().join("appendonlydir")).unwrap();

    cluster[0].restart();
    cluster[3].restart();
    cluster.wait_until_settled();
    assert!(cluster[0].is_primary() && cluster[0].log().contains("Dropping the keys"));
    wait_until("both have dropped them", || size(&cluster[0]) == 1 && size(&cluster[3]) == 1);
    cluster[0].client().ok(&["DEBUG", "LOADAOF"]);
    assert_eq!((size(&cluster[0]), size(&cluster[1])), (1, KEYS));
}

#[test]
fn a_replica_that_takes_over_with_an_older_snapshot_drops_the_moved_keys() {
    let mut cluster = filled(cluster().replicas(1));
    save(&cluster[3]);
    move_range(&cluster[0], &cluster[1]);
    wait_until("the replica has heard", || has_ceded(&cluster[3]));
    cluster.wait_until_settled();
    cluster[3].client().ok(&["CLUSTER", "SAVECONFIG"]);
    cluster[3].kill();
    cluster[0].kill();
    cluster[3].restart();
    assert_eq!(size(&cluster[3]), KEYS + 1);
    cluster[3].client().ok(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    wait_until_it_serves(&cluster[3]);
    assert_eq!(size(&cluster[3]), 1);
}

#[test]
fn keys_are_kept_if_their_slot_was_taken_without_them() {
    let mut cluster = filled(cluster());
    save(&cluster[0]);
    let mut taker = cluster[1].client();
    taker.ok(&["CLUSTER", "SETSLOT", "3300", "IMPORTING", &cluster[0].id()]);
    taker.ok(&["CLUSTER", "SETSLOT", "3300", "NODE", &cluster[1].id()]);
    cluster.wait_until_settled();
    cluster[0].client().ok(&["CLUSTER", "SAVECONFIG"]);
    cluster[0].restart();
    wait_until_it_serves(&cluster[0]);
    assert_eq!(size(&cluster[0]), KEYS + 1);
}

#[test]
fn keys_that_came_back_one_by_one_after_a_move_are_kept() {
    let mut cluster = filled(cluster().replicas(1));
    move_range(&cluster[0], &cluster[1]);
    wait_until("the replica has heard", || has_ceded(&cluster[3]));
    let mut client = cluster[0].client();
    client.ok(&["CLUSTER", "SETSLOT", "3300", "IMPORTING", &cluster[1].id()]);
    client.ok(&["ASKING"]);
    client.ok(&["SET", "{b}only", "copy"]);
    client.ok(&["CLUSTER", "SETSLOT", "3300", "STABLE"]);
    for index in [0, 3] {
        let file = cluster[index].folder().join("nodes.conf");
        wait_until("the slot is no longer ceded", || {
            fs::read_to_string(&file).unwrap().contains("cededSlots 3000-3299,3301-3999")
        });
    }
    client.ok(&["SAVE"]);
    let replica = cluster[3].id();
    cluster[3].kill();
    cluster[0].restart();
    cluster[0].client().ok(&["CLUSTER", "FORGET", &replica]);
    wait_until_it_serves(&cluster[0]);
    assert_eq!(size(&cluster[0]), 2);
}

#[test]
fn stock_servers_start_from_the_configuration_of_a_source() {
    let cluster = filled(cluster());
    move_range(&cluster[0], &cluster[1]);
    assert!(has_ceded(&cluster[0]));
    let id = cluster[0].id();
    let file = fs::read_to_string(cluster[0].folder().join("nodes.conf")).unwrap();
    // Its own line and the variables alone, so that it dials nobody.
    let lines = file.lines().filter(|line| line.starts_with(&id) || line.starts_with("vars"));
    let file: String = lines.flat_map(|line| [line, "\n"]).collect();
    for stock in ["redis-8.0", "valkey-9"].into_iter().filter_map(needs_peer) {
        assert_eq!(Server::of(&stock).clustered().file("nodes.conf", &*file).start().id(), id);
    }
}

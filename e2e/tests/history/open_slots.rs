//! Replicas know the open slots of their primary, so a failover does not strand the keys of a move.

use slotwise_e2e::workload::wait_until_listed;
use slotwise_e2e::{Program, Signal, needs_peer, wait_for};

use crate::*;

/// The slot is open from the first shard to the second. One key has moved, and one has not.
fn half_moved(builder: ClusterBuilder) -> Cluster {
    let cluster = builder.replicas(1).start();
    wait_until_listed(&cluster);
    cluster[0].client().ok(&["MSET", "{b}moved", "1", "{b}waiting", "2"]);
    open_slot(&cluster[0], &cluster[1]);
    migrate(&cluster[0], &cluster[1], "{b}moved");
    (0..2).for_each(|shard| wait_until_caught_up(&cluster[shard], &cluster[shard + 3]));
    cluster
}

#[track_caller]
fn assert_move_goes_on(cluster: &Cluster, source: &Server, target: &Server) {
    cluster.wait_until_settled();
    let ask = format!("ASK {SLOT} {}", target.address());
    assert_eq!(source.client().call(&["GET", "{b}moved"]), Value::Error(ask));
    assert_eq!(source.client().text(&["GET", "{b}waiting"]), "2");
    let mut client = target.client();
    client.ok(&["ASKING"]);
    assert_eq!(client.text(&["GET", "{b}moved"]), "1");

    migrate(source, target, "{b}waiting");
    close_slot(source, target);
    assert_eq!(client.int(&["EXISTS", "{b}moved", "{b}waiting"]), 2);
}

#[test]
fn a_move_goes_on_after_a_failover_of_its_source() {
    let cluster = half_moved(patient(3));
    fail_over(&cluster[0], &cluster[3]);
    assert_move_goes_on(&cluster, &cluster[3], &cluster[1]);
}

#[test]
fn a_move_goes_on_after_a_failover_of_its_target() {
    let cluster = half_moved(patient(3));
    fail_over(&cluster[1], &cluster[4]);
    assert_move_goes_on(&cluster, &cluster[0], &cluster[4]);
}

#[test]
fn a_move_goes_on_after_a_crash_of_its_source() {
    let mut cluster = half_moved(patient(3));
    cluster[0].kill();
    wait_until("the replica takes over", || cluster[3].is_primary());
    assert_move_goes_on(&cluster, &cluster[3], &cluster[1]);
}

#[test]
fn a_replica_that_syncs_while_a_slot_is_open_learns_of_it() {
    let mut cluster = half_moved(patient(3));
    cluster[3].kill();
    // Without its file it is a new member, which has seen nothing of the move.
    let old = std::fs::read_to_string(cluster[3].folder().join("nodes.conf")).unwrap();
    let old = old.lines().find(|line| line.contains("myself")).unwrap()[..40].to_owned();
    std::fs::remove_file(cluster[3].folder().join("nodes.conf")).unwrap();
    cluster.running().for_each(|server| _ = server.client().call(&["CLUSTER", "FORGET", &old]));
    cluster[3].restart();
    cluster[3].meet(&cluster[0]);
    cluster.wait_until_settled();
    cluster[3].client().ok(&["CLUSTER", "REPLICATE", &cluster[0].id()]);
    cluster.wait_until_settled();
    fail_over(&cluster[0], &cluster[3]);
    assert_move_goes_on(&cluster, &cluster[3], &cluster[1]);
}

fn mixed(primaries: &Program, replicas: &Program) -> ClusterBuilder {
    let programs = [primaries, primaries, primaries, replicas, replicas, replicas];
    // Stock servers gossip at a pace that follows the node timeout.
    Cluster::with_shards(3)
        .programs(programs.map(Program::clone))
        .set("cluster-node-timeout", 15_000)
}

/// The full and the partial syncs that the two ends of the move have served.
fn syncs(cluster: &Cluster) -> [[u64; 2]; 2] {
    [0, 1].map(|shard| ["sync_full", "sync_partial_ok"].map(|field| number(&cluster[shard], field)))
}

fn assert_open_slots_replicate(primaries: &Program, replicas: &Program) {
    let cluster = half_moved(mixed(primaries, replicas));
    assert_eq!(syncs(&cluster), [[1, 0]; 2], "a replica lost its link");
    fail_over(&cluster[0], &cluster[3]);
    cluster.wait_until_settled();
    fail_over(&cluster[1], &cluster[4]);
    assert_move_goes_on(&cluster, &cluster[3], &cluster[4]);
}

/// Valkey sends SETSLOT to all its replicas once one of them is known to take it.
fn assert_link_holds_beside(valkey: &Program) {
    let programs = [valkey, valkey, valkey, valkey, &Program::ours(), &Program::ours()];
    let cluster =
        Cluster::with_shards(2).replicas(2).programs(programs.map(Program::clone)).start();
    for primary in &cluster[..2] {
        wait_until("both replicas are online", || {
            primary.client().text(&["INFO", "replication"]).matches("state=online").count() == 2
        });
    }
    cluster[0].client().ok(&["SET", "{b}key", "1"]);
    open_slot(&cluster[0], &cluster[1]);
    migrate(&cluster[0], &cluster[1], "{b}key");
    (0..2).for_each(|shard| wait_until_caught_up(&cluster[shard], &cluster[shard + 4]));
    assert_eq!(syncs(&cluster), [[2, 0]; 2], "a replica lost its link");
}

/// Redis knows no replicated SETSLOT, and must not be sent one.
fn assert_replicas_are_unharmed(name: &str) {
    let Some(redis) = needs_peer(name) else { return };
    let cluster = half_moved(mixed(&Program::ours(), &redis));
    assert_move_goes_on(&cluster, &cluster[0], &cluster[1]);
    (0..2).for_each(|shard| wait_until_caught_up(&cluster[shard], &cluster[shard + 3]));
    assert_eq!(syncs(&cluster), [[1, 0]; 2], "a replica lost its link");
    assert_eq!([size(&cluster[3]), size(&cluster[4])], [0, 2]);
    for replica in &cluster[3..5] {
        assert_eq!(number(replica, "unexpected_error_replies"), 0);
    }
}

macro_rules! with_each_valkey {
    ($($module:ident = $name:literal),*) => {$(
        mod $module {
            use super::*;

            #[test]
            fn our_replicas_learn_its_open_slots() {
                let Some(valkey) = needs_peer($name) else { return };
                assert_open_slots_replicate(&valkey, &Program::ours());
            }

            #[test]
            fn our_replica_keeps_its_link_beside_one_of_its_own() {
                let Some(valkey) = needs_peer($name) else { return };
                assert_link_holds_beside(&valkey);
            }

            #[test]
            fn its_replicas_learn_our_open_slots() {
                let Some(valkey) = needs_peer($name) else { return };
                assert_open_slots_replicate(&Program::ours(), &valkey);
            }
        }
    )*};
}

with_each_valkey!(valkey_8 = "valkey-8.1", valkey_9 = "valkey-9");

#[test]
fn open_slots_do_not_harm_a_replica_of_redis_7() {
    assert_replicas_are_unharmed("redis-7.0");
}

#[test]
fn open_slots_do_not_harm_a_replica_of_redis_8() {
    assert_replicas_are_unharmed("redis-8.0");
}

#[test]
fn a_target_that_dies_while_it_closes_a_move_leaves_the_keys_to_its_successor() {
    let mut cluster = patient(3).replicas(2).start();
    set_timeout(&mut cluster, 5000);
    cluster[0].client().ok(&["SET", "{b}moved", "1"]);
    open_slot(&cluster[0], &cluster[1]);
    migrate(&cluster[0], &cluster[1], "{b}moved");
    [4, 7].into_iter().for_each(|replica| wait_until_caught_up(&cluster[1], &cluster[replica]));
    // The command waits for this replica, and its claim with it.
    cluster[7].signal(Signal::Stop);
    let (mut client, before) = (cluster[1].client(), number(&cluster[4], "slave_repl_offset"));
    client.send(&["CLUSTER", "SETSLOT", SLOT, "NODE", &cluster[1].id(), "TIMEOUT", "0"]);
    wait_until("a replica has it", || number(&cluster[4], "slave_repl_offset") > before + 100);
    cluster[0].client().text(&["CLUSTER", "BUMPEPOCH"]);
    cluster[1].kill();
    cluster[7].signal(Signal::Continue);
    let heir = || [4, 7].into_iter().find(|&member| cluster[member].is_primary());
    let heir = &cluster[wait_for("a replica takes over", heir)];
    wait_until("the source sends clients there", || {
        let ask = format!("ASK {SLOT} {}", heir.address());
        cluster[0].client().call(&["GET", "{b}moved"]) == Value::Error(ask)
    });
    assert_eq!(size(heir), 1);
}

#[test]
fn a_target_without_slots_that_restarts_empty_does_not_wipe_its_replica() {
    for end in [Signal::Kill, Signal::Terminate] {
        let mut cluster =
            patient(3).replicas(1).set("cluster-allow-replica-migration", "no").start();
        wait_until_listed(&cluster);
        let slots =
            cluster[2].nodes().into_iter().find(|line| line.id == cluster[2].id()).unwrap().slots;
        let range =
            [slots.iter().next(), slots.iter().last()].map(|slot| slot.unwrap().to_string());
        let target = cluster[1].id();
        cluster[2].client().ok(&[
            "CLUSTER",
            "MIGRATESLOTS",
            "SLOTSRANGE",
            &range[0],
            &range[1],
            "NODE",
            &target,
        ]);
        wait_until("the shard has no slots", || {
            cluster[2].newest_move("state").as_str() == Some("success")
        });
        cluster[0].client().ok(&["SET", "{b}moved", "1"]);
        open_slot(&cluster[0], &cluster[2]);
        migrate(&cluster[0], &cluster[2], "{b}moved");
        wait_until_caught_up(&cluster[2], &cluster[5]);
        cluster[2].signal(end);
        cluster[2].wait_for_exit();
        cluster[2].restart();
        wait_until("the replica has taken over", || cluster[2].follows(&cluster[5]));
        assert_eq!([size(&cluster[2]), size(&cluster[5])], [1; 2]);
    }
}

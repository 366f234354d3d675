//! A restarted primary compares its files with its replicas, and a sync sets aside what it replaces.

use std::fs;
use std::time::Duration;

use slotwise_e2e::{Signal, happens_within};

use crate::*;

/// The primary's snapshot has 10 keys, and its replica 100.
fn with_an_old_snapshot() -> Cluster {
    let cluster = patient(3).replicas(1).set("save", "3600 1000000").start();
    write(&cluster[0], "key", 10);
    cluster[0].client().ok(&["SAVE"]);
    write(&cluster[0], "key", 100);
    wait_until_caught_up(&cluster[0], &cluster[3]);
    cluster
}

fn stop(server: &mut Server) {
    server.signal(Signal::Terminate);
    assert!(server.wait_for_exit().success());
}

#[track_caller]
fn assert_waits_for_its_replica(cluster: &mut Cluster) {
    let serves = || !matches!(cluster[0].client().call(&["GET", "{b}none"]), Value::Error(_));
    assert!(!happens_within(Duration::from_secs(5), serves));
    assert!(cluster[0].log().contains("may have writes that it lacks"));
    cluster[3].signal(Signal::Continue);
    wait_until("the replica has taken over", || cluster[0].follows(&cluster[3]));
    assert_eq!([size(&cluster[0]), size(&cluster[3])], [100; 2]);
}

#[test]
fn a_clean_stop_does_not_make_older_files_whole() {
    let mut cluster = with_an_old_snapshot();
    cluster[3].signal(Signal::Stop);
    cluster[0].restart();
    stop(&mut cluster[0]);
    cluster[0].restart();
    assert_waits_for_its_replica(&mut cluster);
}

#[test]
fn an_earlier_part_of_an_aof_is_not_taken_for_all_of_it() {
    let mut cluster = patient(3).replicas(1).set("appendonly", "yes").start();
    write(&cluster[0], "key", 10);
    let file = cluster[0].folder().join("appendonlydir/appendonly.aof.1.incr.aof");
    let earlier = fs::read(&file).unwrap();
    write(&cluster[0], "key", 100);
    wait_until_caught_up(&cluster[0], &cluster[3]);
    cluster[3].signal(Signal::Stop);
    cluster[0].kill();
    fs::write(&file, earlier).unwrap();
    cluster[0].restart();
    assert_waits_for_its_replica(&mut cluster);
}

#[test]
fn a_replica_that_may_not_stand_is_not_wiped_by_older_files() {
    let mut cluster = with_an_old_snapshot();
    cluster[3].reconfigure("cluster-replica-no-failover", "yes");
    cluster[0].restart();
    wait_until("the replica has taken over", || cluster[0].follows(&cluster[3]));
    assert_eq!([size(&cluster[0]), size(&cluster[3])], [100; 2]);
}

#[test]
fn a_primary_that_has_had_no_replica_keeps_its_term() {
    let mut cluster = patient(3).replicas(1).set("appendonly", "yes").start();
    write(&cluster[0], "old", 10);
    [3, 0].into_iter().for_each(|member| cluster[member].kill());
    fs::remove_dir_all(cluster[3].folder().join("appendonlydir")).unwrap();
    cluster[3].restart();
    cluster[3].client().ok(&["CLUSTER", "FAILOVER", "TAKEOVER"]);
    wait_until_it_takes_writes(&cluster[3]);
    write(&cluster[3], "new", 100);
    cluster[3].restart();
    cluster[0].restart();
    wait_until("the earlier term yields", || cluster[0].follows(&cluster[3]));
    assert_eq!([size(&cluster[0]), size(&cluster[3])], [100; 2]);

    assert_eq!(number(&cluster[0], "set_aside_copies"), 1);
    let saved = fs::read(cluster[0].folder().join("set-aside-dump.rdb")).unwrap();
    let mut rescuer = Server::ours().start();
    rescuer.kill();
    fs::write(rescuer.folder().join("dump.rdb"), saved).unwrap();
    rescuer.restart();
    assert_eq!(size(&rescuer), 10);
}

#[test]
fn a_copy_that_is_merely_behind_two_restarts_is_not_set_aside() {
    let mut cluster = with_an_old_snapshot();
    stop(&mut cluster[3]);
    for name in ["first", "second"] {
        stop(&mut cluster[0]);
        cluster[0].restart();
        wait_until_it_takes_writes(&cluster[0]);
        write(&cluster[0], name, 1);
    }
    cluster[3].restart();
    wait_until_caught_up(&cluster[0], &cluster[3]);
    assert_eq!((size(&cluster[3]), number(&cluster[3], "set_aside_copies")), (102, 0));
}

#[test]
fn a_follower_outside_the_cluster_passes_over_setslot() {
    let (cluster, follower) = (patient(2).replicas(1).start(), Server::ours().start());
    follower.client().ok(&["REPLICAOF", "127.0.0.1", &cluster[0].port().to_string()]);
    wait_until_caught_up(&cluster[0], &follower);
    let full_syncs = number(&cluster[0], "sync_full");
    open_slot(&cluster[0], &cluster[1]);
    wait_until_caught_up(&cluster[0], &follower);
    assert_eq!(number(&cluster[0], "sync_full"), full_syncs);
}

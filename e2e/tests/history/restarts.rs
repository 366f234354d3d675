//! Members that come back: from their AOF, without their data, or from a shutdown that failed.

use std::fs;

use slotwise_e2e::workload::wait_until_listed;
use slotwise_e2e::{Signal, happens_within};

use crate::*;

fn logging_pair() -> Cluster {
    let cluster = patient(1).replicas(1).set("appendonly", "yes").start();
    write(&cluster[0], "before", 100);
    wait_until_logged(&cluster[0], &cluster[1]);
    cluster
}

/// Waits until the replica's AOF has all that the primary has done. It adds the key `{b}mark`.
fn wait_until_logged(primary: &Server, replica: &Server) {
    wait_until_rewritten(replica);
    let mut client = primary.client();
    client.ok(&["SET", "{b}mark", "1"]);
    assert_eq!(client.call(&["WAITAOF", "0", "1", "0"]).as_items().unwrap()[1], Value::Int(1));
}

#[track_caller]
fn assert_resumes(cluster: &mut Cluster, primary: usize, replica: usize) {
    let full_syncs = number(&cluster[primary], "sync_full");
    cluster[replica].kill();
    // Unlike a SET, this shows if it is applied twice.
    let count = cluster[primary].client().int(&["INCR", "{b}count"]);
    cluster[replica].restart();
    wait_until_caught_up(&cluster[primary], &cluster[replica]);
    assert_eq!(number(&cluster[primary], "sync_full"), full_syncs, "it needed a full sync");
    let mut client = cluster[replica].client();
    client.ok(&["READONLY"]);
    assert_eq!(client.text(&["GET", "{b}count"]), count.to_string());
    assert_eq!(size(&cluster[replica]), size(&cluster[primary]));
}

#[test]
fn a_killed_replica_resumes_from_its_aof_with_a_partial_sync() {
    let mut cluster = logging_pair();
    (0..3).for_each(|_| assert_resumes(&mut cluster, 0, 1));
}

#[test]
fn it_resumes_after_a_rewrite_and_after_messages_that_no_aof_holds() {
    let mut cluster = logging_pair();
    cluster[1].client().text(&["BGREWRITEAOF"]);
    cluster[0].client().int(&["PUBLISH", "news", "hello"]);
    cluster[0].client().int(&["INCR", "{b}count"]);
    wait_until_logged(&cluster[0], &cluster[1]);
    assert_resumes(&mut cluster, 0, 1);
}

#[test]
fn a_former_primary_resumes_from_its_aof_too() {
    let mut cluster = logging_pair();
    fail_over(&cluster[0], &cluster[1]);
    wait_until_logged(&cluster[1], &cluster[0]);
    assert_resumes(&mut cluster, 1, 0);
}

/// The primary loses its data while the replica, which has it all, is down too.
fn assert_empty_primary_yields(end_replica: fn(&mut Server), order: [usize; 2]) {
    let mut cluster = logging_pair();
    cluster[0].kill();
    end_replica(&mut cluster[1]);
    fs::remove_dir_all(cluster[0].folder().join("appendonlydir")).unwrap();
    order.into_iter().for_each(|member| cluster[member].spawn());
    cluster.iter_mut().for_each(Server::wait_until_ready);
    cluster.wait_until_settled();
    assert_eq!([size(&cluster[0]), size(&cluster[1])], [101; 2]);
}

#[test]
fn an_empty_primary_does_not_wipe_a_replica_that_restarts_after_a_crash() {
    for order in [[0, 1], [1, 0]] {
        assert_empty_primary_yields(Server::kill, order);
    }
}

#[test]
fn an_empty_primary_does_not_wipe_a_replica_that_is_still_loading_its_snapshot() {
    let mut cluster = patient(1).replicas(1).start();
    let fill = "for n = 1, 100000 do redis.call('SET', '{b}' .. n, n) end";
    cluster[0].client().call(&["EVAL", fill, "1", "{b}"]);
    wait_until_caught_up(&cluster[0], &cluster[1]);
    cluster[0].kill();
    cluster[1].client().send(&["SHUTDOWN", "SAVE"]);
    assert!(cluster[1].wait_for_exit().success());
    cluster[0].restart();
    cluster[1].restart();
    cluster.wait_until_settled();
    assert_eq!([size(&cluster[0]), size(&cluster[1])], [100_000; 2]);
}

#[test]
fn an_empty_primary_waits_for_a_replica_that_is_down() {
    let mut cluster = logging_pair();
    cluster.iter_mut().for_each(Server::kill);
    fs::remove_dir_all(cluster[0].folder().join("appendonlydir")).unwrap();
    cluster[0].restart();
    let serves = || cluster[0].client().call(&["GET", "{b}mark"]) == Value::Null;
    assert!(!happens_within(std::time::Duration::from_secs(4), serves));
    cluster[1].restart();
    cluster.wait_until_settled();
    assert_eq!([size(&cluster[0]), size(&cluster[1])], [101; 2]);
}

/// A replica is told to stop while it cannot save, and so goes on. Then its disk is mended.
fn after_a_failed_shutdown(fail_to_stop: fn(&mut Server)) -> Cluster {
    let mut cluster = patient(3).replicas(1).start();
    write(&cluster[0], "key", 10);
    let obstacle = cluster[3].folder().join("dump.rdb");
    let _ = fs::remove_file(&obstacle);
    fs::create_dir(&obstacle).unwrap();
    cluster[3].client().ok(&["CONFIG", "SET", "save", "3600 1"]);
    fail_to_stop(&mut cluster[3]);
    fs::remove_dir(&obstacle).unwrap();
    cluster[3].client().ok(&["SAVE"]);
    wait_until_caught_up(&cluster[0], &cluster[3]);
    wait_until_listed(&cluster);
    cluster
}

fn sigterm(server: &mut Server) {
    server.signal(Signal::Terminate);
    wait_until("it gives up", || server.log().contains("Cannot shut down"));
}

#[test]
fn a_replica_whose_shutdown_failed_replaces_a_crashed_primary() {
    for fail_to_stop in [sigterm, |server: &mut Server| _ = server.client().error(&["SHUTDOWN"])] {
        let mut cluster = after_a_failed_shutdown(fail_to_stop);
        cluster[0].kill();
        wait_until("the replica takes over", || cluster[3].is_primary());
        assert_eq!(size(&cluster[3]), 10);
    }
}

#[test]
fn a_replica_whose_shutdown_failed_takes_a_handover() {
    let mut cluster = after_a_failed_shutdown(sigterm);
    assert!(cluster[0].stop().success());
    assert!(cluster[3].is_primary(), "the primary left without a successor");
}

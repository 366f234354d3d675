//! A heartbeat means service, and a primary that may have been replaced acknowledges nothing.

use std::net::TcpListener;
use std::time::Duration;

use slotwise_e2e::{Client, Signal, happens_within};

use crate::*;

fn cluster() -> Cluster {
    let cluster = patient(3).replicas(1).set("enable-debug-command", "yes").start();
    write(&cluster[0], "key", 10);
    wait_until_caught_up(&cluster[0], &cluster[3]);
    cluster
}

fn assert_replaced_after(hang: &[&str]) {
    let mut cluster = cluster();
    // Both at once, so that it cannot be replaced before it hangs.
    let mut client = cluster[0].client();
    client.send_bytes(
        &[command(&["CONFIG", "SET", "cluster-node-timeout", "2000"]), command(hang)].concat(),
    );
    set_timeout(&mut cluster[1..], 2000);
    wait_until("the replica of the hung primary takes over", || cluster[3].is_primary());
    assert_eq!(size(&cluster[3]), 10);
}

#[test]
fn a_primary_whose_data_thread_hangs_is_replaced() {
    assert_replaced_after(&["DEBUG", "SLEEP", "1000"]);
}

#[test]
fn a_primary_that_hangs_in_migrate_is_replaced() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = silent.local_addr().unwrap().port().to_string();
    assert_replaced_after(&["MIGRATE", "127.0.0.1", &port, "{b}key0", "0", "1000000"]);
}

#[test]
fn a_primary_that_answers_busy_during_a_long_script_is_kept() {
    let mut cluster = cluster();
    cluster[0].reconfigure("busy-reply-threshold", 100);
    set_timeout(&mut cluster, 5000);
    let mut runner = cluster[0].client();
    runner.send(&["EVAL", "while true do end", "0"]);
    let is_busy = |reply| matches!(reply, Value::Error(error) if error.starts_with("BUSY"));
    wait_until("it answers BUSY", || is_busy(cluster[0].client().call(&["PING"])));

    // Nobody talks to it meanwhile, so it cannot take being asked for a sign of life.
    assert!(!happens_within(Duration::from_secs(12), || cluster[3].is_primary()));
    cluster[0].client().ok(&["SCRIPT", "KILL"]);
    cluster.wait_until_settled();
    assert!(cluster[0].is_primary());
}

#[test]
fn a_primary_that_wakes_after_it_was_replaced_acknowledges_no_waiting_write() {
    let mut cluster = cluster();
    let mut clients: Vec<Client> = (0..20).map(|_| cluster[0].client()).collect();
    clients.iter_mut().for_each(|client| _ = client.text(&["PING"]));
    set_timeout(&mut cluster, 3000);
    cluster[0].signal(Signal::Stop);
    wait_until("the replica takes over", || cluster[3].is_primary());
    clients.iter_mut().for_each(|client| client.send(&["INCR", "{b}late"]));
    cluster[0].signal(Signal::Continue);
    let replies = clients.iter_mut().filter_map(|client| client.try_read().ok());
    assert_eq!(
        replies.filter(|reply| reply.as_int().is_some()).count(),
        0,
        "writes were acknowledged"
    );
}

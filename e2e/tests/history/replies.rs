//! An error means that nothing was applied. A connection that closes or falls silent means nothing.

#![cfg(target_os = "linux")]

use std::time::Duration;

use crate::*;

/// Pushes numbers until the disk has been full for several of them. `push` gives the commands for
/// one number, and the last reply is the one that counts.
fn assert_replies_are_true(fsync: &str, push: fn(&str) -> Vec<Vec<u8>>) {
    let mut server = Server::ours().set("appendonly", "yes").set("appendfsync", fsync).start();
    wait_until_rewritten(&server);
    server.limit_files(20_000);
    let (mut acknowledged, mut refused, mut unanswered) = (Vec::new(), Vec::new(), 0);
    for number in (0..).map(|number| format!("{number:0>500}")) {
        let (mut client, commands) = (server.client(), push(&number));
        client.stream().set_read_timeout(Some(Duration::from_secs(3))).unwrap();
        client.send_bytes(&commands.concat());
        match commands.iter().try_fold(Value::Null, |_, _| client.try_read()) {
            Ok(Value::Error(_)) => refused.push(number),
            Ok(_) => acknowledged.push(number),
            Err(_) => unanswered += 1,
        }
        assert!(acknowledged.len() < 100, "writes are acknowledged on a full disk");
        if refused.len() + unanswered >= 4 {
            break;
        }
    }
    server.limit_files(libc::RLIM_INFINITY);
    wait_until("writes resume", || server.client().call(&["SET", "other", "1"]).as_str().is_some());

    for moment in ["in memory", "after a restart"] {
        let list = server.client().call(&["LRANGE", "list", "0", "-1"]);
        let has = |number: &String| {
            list.as_items().unwrap().contains(&Value::Bulk(number.clone().into()))
        };
        assert!(acknowledged.iter().all(has), "an acknowledged write is missing {moment}");
        assert!(!refused.iter().any(has), "a write that got an error is there {moment}");
        server.restart();
    }
}

#[test]
fn a_write_that_meets_a_full_disk_gets_no_error_once_it_has_run() {
    for fsync in ["everysec", "always"] {
        assert_replies_are_true(fsync, |number| vec![command(&["RPUSH", "list", number])]);
    }
}

#[test]
fn nor_does_a_transaction() {
    assert_replies_are_true("everysec", |number| {
        vec![command(&["MULTI"]), command(&["RPUSH", "list", number]), command(&["EXEC"])]
    });
}

#[test]
fn nor_does_a_script() {
    assert_replies_are_true("always", |number| {
        vec![command(&[
            "EVAL",
            "return redis.call('RPUSH', KEYS[1], ARGV[1])",
            "1",
            "list",
            number,
        ])]
    });
}

#[test]
fn a_client_that_never_pauses_is_answered_under_appendfsync_always() {
    let server = Server::ours().set("appendonly", "yes").set("appendfsync", "always").start();
    let mut client = server.client();
    let mut sender = client.stream().try_clone().unwrap();
    let is_answered = std::sync::atomic::AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_answered.load(std::sync::atomic::Ordering::Relaxed) {
                std::io::Write::write_all(&mut sender, &command(&["INCR", "count"])).unwrap();
            }
        });
        let last = (0..10_000).map(|_| client.try_read().ok()).last().flatten();
        is_answered.store(true, std::sync::atomic::Ordering::Relaxed);
        assert_eq!(last, Some(Value::Int(10_000)));
    });
}

#[test]
fn wait_does_not_count_a_first_replica_that_has_confirmed_nothing() {
    let server = Server::ours().start();
    let (mut client, mut replica) = (server.client(), server.client());
    client.ok(&["SET", "key", "1"]);
    replica.send(&["PSYNC", "?", "-1"]);
    wait_until("it is online", || client.text(&["INFO", "replication"]).contains("state=online"));
    assert_eq!(client.int(&["WAIT", "1", "100"]), 0);
}

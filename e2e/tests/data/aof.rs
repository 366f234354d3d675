//! The append-only file: crashes, damage, a full disk, and the peers' files.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::{env, fs, thread};

use slotwise_e2e::{Client, Program, Server, ServerBuilder, Value, wait_until};

use crate::content::{Content, fill, fill_with_noise};
use crate::{number, peers};

fn logging(program: &Program) -> ServerBuilder {
    Server::of(program).set("appendonly", "yes").set("appendfsync", "always")
}

fn last_increment(server: &Server) -> PathBuf {
    let folder = server.folder().join("appendonlydir");
    let manifest = fs::read_to_string(folder.join("appendonly.aof.manifest")).unwrap();
    folder.join(manifest.lines().last().unwrap().split(' ').nth(1).unwrap())
}

fn rewrite(server: &Server) {
    assert!(server.client().text(&["BGREWRITEAOF"]).contains("rewriting"));
    wait_until("the rewrite ends", || {
        number(server, "aof_rewrite_scheduled") + number(server, "aof_rewrite_in_progress") == 0
    });
}

#[test]
fn logs_pass_both_ways_between_us_and_each_peer() {
    for peer in peers() {
        for (from, to) in [(&peer, &Program::ours()), (&Program::ours(), &peer)] {
            let mut server = logging(from).start();
            fill(&server, "base");
            rewrite(&server);
            fill(&server, "increment");
            let content = Content::of(&server);
            assert!(server.stop().success());
            server.program = to.clone();
            server.restart();
            content.assert_on(&server);
        }
    }
}

/// Appends 1, 2, 3… to a list until the server dies, and notes what was acknowledged.
fn append_until_killed(mut client: Client, key: &str, acknowledged: &AtomicI64) {
    let mut next = client.try_call(&["LLEN", key]).ok().and_then(|length| length.as_int());
    while let Some(length) = next {
        acknowledged.store(length, Relaxed);
        let reply = client.try_call(&["RPUSH", key, &(length + 1).to_string()]);
        next = reply.ok().map(|reply| reply.as_int().expect("the write is accepted"));
    }
}

/// `SLOTWISE_KILLS` sets the number of rounds.
#[test]
fn no_acknowledged_write_is_lost_to_a_kill() {
    let kills = env::var("SLOTWISE_KILLS").map_or(20, |kills| kills.parse().unwrap());
    let mut server = logging(&Program::ours()).start();
    fill_with_noise(&server, "ballast", 2000, 500);
    let (lists, mut rng) = (["a", "b", "c"], fastrand::Rng::with_seed(5));
    let (acknowledged, mut endings) = (lists.map(|_| AtomicI64::new(0)), HashMap::new());
    let total = || acknowledged.iter().map(|count| count.load(Relaxed)).sum::<i64>();
    for _ in 0..kills {
        thread::scope(|scope| {
            for (key, count) in lists.iter().zip(&acknowledged) {
                let client = server.client();
                scope.spawn(move || append_until_killed(client, key, count));
            }
            let (goal, mut admin) = (total() + rng.i64(1..150), server.client());
            let rewrites = rng.u8(..4) > 0;
            while total() < goal {
                admin.call(&[if rewrites { "BGREWRITEAOF" } else { "PING" }]);
            }
            *endings.entry(admin.info("aof_rewrite_in_progress").unwrap()).or_insert(0) += 1;
            server.kill();
        });
        server.restart();
        assert_eq!(server.client().int(&["EXISTS", "ballast0", "ballast1999"]), 2);
        for (key, count) in lists.iter().zip(&acknowledged) {
            let list = server.client().call(&["LRANGE", key, "0", "-1"]);
            let list = list.as_items().unwrap();
            assert!(list.len() as i64 >= count.load(Relaxed), "{key} has lost writes");
            assert!(list.iter().zip(1..).all(|(item, n)| item.as_str() == Some(&n.to_string())));
        }
    }
    assert_eq!(endings.len(), 2, "kills come both during rewrites and outside them");
}

fn killed_after_three_writes() -> (Server, PathBuf, Vec<u8>) {
    let mut server = logging(&Program::ours()).start();
    ["first", "second", "third"].iter().for_each(|key| server.client().ok(&["SET", key, "value"]));
    server.kill();
    let path = last_increment(&server);
    let bytes = fs::read(&path).unwrap();
    (server, path, bytes)
}

#[test]
fn a_torn_tail_is_cut_with_a_warning() {
    let (mut server, path, whole) = killed_after_three_writes();
    let open_transaction = b"*1\r\n$5\r\nMULTI\r\n*2\r\n$3\r\nDEL\r\n$5\r\nfirst\r\n";
    for tail in [&b"*3\r\n$3\r\nSET\r\n$6\r\nfou"[..], &[0; 100], open_transaction] {
        fs::write(&path, [&whole, tail].concat()).unwrap();
        server.restart();
        assert_eq!(server.client().int(&["DBSIZE"]), 3);
        assert!(server.log().contains(&format!("Cutting its last {} bytes", tail.len())));
        server.client().ok(&["SET", "fourth", "value"]);
        server.restart();
        assert_eq!(server.client().int(&["DBSIZE"]), 4);
        server.kill();
    }
}

#[test]
fn damage_in_the_middle_stops_the_start_and_says_where() {
    let (mut server, path, whole) = killed_after_three_writes();
    let whole = String::from_utf8(whole).unwrap();
    let offset = whole.find("*3\r\n$3\r\nSET\r\n$6").unwrap();
    for (round, damage) in ["#6\r\nsecond", "$6000\r\nsecond"].into_iter().enumerate() {
        let damaged = whole.replace("$6\r\nsecond", damage);
        fs::write(&path, &damaged).unwrap();
        server.spawn();
        assert_eq!(server.wait_for_exit().code(), Some(1));
        assert_eq!(server.log().matches(&format!("at byte {offset}")).count(), round + 1);
        assert_eq!(fs::read_to_string(&path).unwrap(), damaged);
    }
}

#[test]
fn the_log_is_rewritten_as_it_grows_and_can_be_turned_on_late() {
    let mut server = Server::ours().set("auto-aof-rewrite-min-size", "100kb").start();
    fill(&server, "early");
    server.client().ok(&["CONFIG", "SET", "appendonly", "yes"]);
    wait_until("the first rewrite ends", || number(&server, "aof_rewrites") == 1);
    (0..20).for_each(|_| fill_with_noise(&server, "again", 10, 10_000));
    wait_until("the log is compacted", || number(&server, "aof_current_size") < 1_000_000);
    let content = Content::of(&server);
    server.kill();
    server.directives.push(("appendonly".into(), "yes".into()));
    server.restart();
    content.assert_on(&server);
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_refuses_writes_with_the_reason_until_there_is_room() {
    let mut server = logging(&Program::ours()).start();
    server.limit_files(50_000);
    let value = "v".repeat(999);
    let set = |n: usize| server.client().try_call(&["SET", &format!("key{n}"), &value]).ok();
    let stored = (0..100).take_while(|&n| set(n) == Some(Value::Simple("OK".into()))).count();
    assert!((40..50).contains(&stored), "{stored} writes were acknowledged");

    let refusal = server.client().error(&["SET", "refused", "1"]);
    assert!(refusal.starts_with("MISCONF") && refusal.contains("too large"), "{refusal}");
    assert_eq!(server.client().text(&["GET", "key0"]), value);

    server.limit_files(libc::RLIM_INFINITY);
    wait_until("writes resume", || set(stored) == Some(Value::Simple("OK".into())));
    server.restart();
    assert_eq!(server.client().int(&["DBSIZE"]), stored as i64 + 1);
}

#[cfg(target_os = "linux")]
#[test]
fn a_snapshot_that_does_not_fit_leaves_the_last_one_and_stops_writes() {
    let server = Server::ours().set("save", "3600 1").start();
    server.client().ok(&["SAVE"]);
    let saved = fs::read(server.folder().join("dump.rdb")).unwrap();
    fill_with_noise(&server, "key", 100, 1000);
    server.limit_files(50_000);
    assert!(server.client().error(&["SAVE"]).contains("too large"));
    assert!(server.client().error(&["SET", "refused", "1"]).starts_with("MISCONF"));
    assert_eq!(fs::read(server.folder().join("dump.rdb")).unwrap(), saved);

    server.limit_files(libc::RLIM_INFINITY);
    wait_until("writes resume", || server.client().call(&["SET", "a", "1"]).as_str() == Some("OK"));
}

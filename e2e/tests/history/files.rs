//! A node goes on from the latest of its files, and acknowledges nothing that none could hold.

use std::fs;

use crate::*;

fn restart_with_aof(server: &mut Server, appendonly: &str) {
    assert!(server.stop().success());
    server.reconfigure("appendonly", appendonly);
    server.restart();
}

#[test]
fn an_aof_that_was_off_for_a_while_does_not_bring_old_data_back() {
    let mut server = Server::ours().set("appendonly", "yes").set("save", "3600 1").start();
    write(&server, "key", 10);
    restart_with_aof(&mut server, "no");
    write(&server, "key", 100);
    restart_with_aof(&mut server, "yes");
    assert_eq!((size(&server), number(&server, "set_aside_copies")), (100, 1));
    write(&server, "later", 1);
    server.restart();
    assert_eq!((size(&server), number(&server, "set_aside_copies")), (101, 0));
}

#[test]
fn an_aof_that_a_person_has_cut_wins_against_a_snapshot() {
    let mut server = Server::ours().set("appendonly", "yes").set("save", "3600 1").start();
    write(&server, "key", 10);
    let file = server.folder().join("appendonlydir/appendonly.aof.1.incr.aof");
    let earlier = fs::read(&file).unwrap();
    server.client().ok(&["FLUSHALL"]);
    assert!(server.stop().success());
    fs::write(&file, earlier).unwrap();
    server.restart();
    assert_eq!(size(&server), 10);
}

#[test]
fn an_aof_that_ends_in_zeros_loads_wherever_they_begin() {
    let mut server = Server::ours().set("appendonly", "yes").start();
    write(&server, "key", 10);
    let file = server.folder().join("appendonlydir/appendonly.aof.1.incr.aof");
    let before = fs::read(&file).unwrap().len();
    server.client().ok(&["SET", "last", "1"]);
    let whole = fs::read(&file).unwrap();
    for end in before..whole.len() {
        server.kill();
        fs::write(&file, [&whole[..end], &[0; 4096]].concat()).unwrap();
        server.restart();
        assert!((10..=11).contains(&size(&server)), "with zeros from byte {end} on");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn writes_are_refused_while_a_new_aof_cannot_be_written() {
    let server = Server::ours().start();
    write(&server, "key", 100);
    server.limit_files(20_000);
    server.client().ok(&["CONFIG", "SET", "appendonly", "yes"]);
    wait_until("the rewrite fails", || server.info("aof_last_write_status") == "err");
    assert!(server.client().error(&["SET", "key", "1"]).starts_with("MISCONF"));
    server.limit_files(libc::RLIM_INFINITY);
    wait_until_it_takes_writes(&server);
}

#[test]
fn a_replica_that_reloads_misses_no_write() {
    let [primary, replica] =
        [(); 2].map(|()| Server::ours().set("enable-debug-command", "yes").start());
    write(&primary, "key", 5000);
    replica.client().ok(&["REPLICAOF", "127.0.0.1", &primary.port().to_string()]);
    wait_until_caught_up(&primary, &replica);
    let mut reloading = replica.client();
    reloading.send(&["DEBUG", "RELOAD"]);
    let mut client = primary.client();
    (0..2000).for_each(|_| _ = client.int(&["INCR", "count"]));
    assert_eq!(reloading.read().as_str(), Some("OK"));
    wait_until_caught_up(&primary, &replica);
    assert_eq!(replica.client().text(&["GET", "count"]), "2000");
}

#[test]
fn the_snapshot_that_seeded_an_aof_does_not_win_against_it() {
    let mut seed = Server::ours().set("save", "3600 1").start();
    write(&seed, "key", 10);
    (0..3).for_each(|_| restart_with_aof(&mut seed, "no"));
    let mut server = Server::ours().clustered().set("appendonly", "yes").set("save", "").start();
    server.kill();
    fs::remove_dir_all(server.folder().join("appendonlydir")).unwrap();
    fs::copy(seed.folder().join("dump.rdb"), server.folder().join("dump.rdb")).unwrap();
    server.restart();
    server.client().ok(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    wait_until_it_takes_writes(&server);
    write(&server, "key", 100);
    server.restart();
    assert_eq!(size(&server), 100);
}

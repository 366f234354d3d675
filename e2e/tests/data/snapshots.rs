//! RDB files: ours, the peers', old ones and damaged ones.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use slotwise_e2e::{Program, Server, needs_peer, skip, wait_until};

use crate::content::{Content, fill};
use crate::{number, peers};

fn save(server: &Server) -> Vec<u8> {
    server.client().ok(&["SAVE"]);
    fs::read(server.folder().join("dump.rdb")).unwrap()
}

#[test]
fn snapshots_pass_both_ways_between_us_and_each_peer() {
    for peer in peers() {
        for (from, to) in [(&peer, &Program::ours()), (&Program::ours(), &peer)] {
            let writer = Server::of(from).start();
            fill(&writer, "a");
            Content::of(&writer).assert_on(&Server::of(to).file("dump.rdb", save(&writer)).start());
        }
    }
}

#[test]
fn the_stock_checker_accepts_our_snapshot() {
    let Some(peer) = needs_peer("redis-7.0") else { return };
    let server = Server::ours().start();
    fill(&server, "a");
    save(&server);
    let check = Command::new(peer.tool("check-rdb")).arg(server.folder().join("dump.rdb")).output();
    assert!(String::from_utf8_lossy(&check.unwrap().stdout).contains("RDB looks OK"));
}

#[test]
fn files_of_old_servers_load_as_in_redis_or_are_refused_by_name() {
    let Some(judge) = needs_peer("redis-8.0") else { return };
    let Some(folder) = env::var_os("SLOTWISE_RDB_FILES") else {
        return skip("needs a folder of RDB files in SLOTWISE_RDB_FILES");
    };
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let paths: Vec<PathBuf> =
        paths.filter(|path| path.extension() == Some("rdb".as_ref())).collect();
    assert!(!paths.is_empty());
    for path in paths {
        eprintln!("loading {}", path.display());
        let bytes = fs::read(&path).unwrap();
        let mut ours = Server::ours().file("dump.rdb", bytes.clone()).spawn();
        if path.to_string_lossy().ends_with("_hfe.rdb") {
            assert_eq!(ours.wait_for_exit().code(), Some(1));
            assert!(ours.log().contains("hash field"), "{}", ours.log());
        } else {
            ours.wait_until_ready();
            Content::of(&Server::of(&judge).file("dump.rdb", bytes).start()).assert_on(&ours);
        }
    }
}

#[test]
fn a_damaged_snapshot_stops_the_start_and_is_left_alone() {
    let source = Server::ours().start();
    fill(&source, "a");
    let (whole, mut rng) = (save(&source), fastrand::Rng::with_seed(6));
    for round in 0..20 {
        let (mut bytes, at) = (whole.clone(), rng.usize(9..whole.len()));
        match round % 2 {
            0 => bytes.truncate(at),
            _ => bytes[at] ^= rng.u8(1..),
        }
        let mut server = Server::ours().set("save", "1 0").file("dump.rdb", bytes.clone()).spawn();
        assert_eq!(server.wait_for_exit().code(), Some(1));
        assert!(server.log().contains("dump.rdb: "), "{}", server.log());
        assert_eq!(fs::read(server.folder().join("dump.rdb")).unwrap(), bytes);
    }
}

#[test]
fn save_points_and_shutdown_both_save() {
    let mut server = Server::ours().set("save", "1 1").start();
    server.client().ok(&["SET", "first", "1"]);
    wait_until("a save point is reached", || number(&server, "rdb_changes_since_last_save") == 0);
    server.restart();
    assert_eq!(server.client().text(&["GET", "first"]), "1");

    server.client().ok(&["CONFIG", "SET", "save", "3600 1"]);
    fill(&server, "a");
    let content = Content::of(&server);
    assert!(server.stop().success());
    server.restart();
    content.assert_on(&server);
}

#[test]
fn a_background_save_holds_the_data_as_of_its_start() {
    let mut server = Server::ours().start();
    fill(&server, "a");
    let (content, mut client) = (Content::of(&server), server.client());
    client
        .send_bytes(b"BGSAVE\r\nRPUSH alarge-list late\r\nDEL atext\r\nFLUSHDB\r\nSET late 1\r\n");
    assert_eq!(client.read().as_str(), Some("Background saving started"));
    wait_until("the save ends", || number(&server, "rdb_saves") == 1);
    server.restart();
    content.assert_on(&server);
}

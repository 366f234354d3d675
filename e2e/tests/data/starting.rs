//! What a node tells clients, probes and its log while it loads or syncs.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use slotwise_e2e::{Client, Ports, Server, wait_for, wait_until};

use crate::content::fill_with_noise;
use crate::relay::Relay;

fn probe(port: u16, path: &str) -> String {
    let (mut stream, mut answer) =
        (TcpStream::connect(("127.0.0.1", port)).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: node\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn a_loading_node_is_live_but_not_ready_and_logs_its_progress() {
    let ports = Ports::reserve(1);
    let mut server = Server::ours().set("http-port", ports.first()).start();
    server.client().ok(&["SET", "key", "value"]);
    server.client().ok(&["SAVE"]);
    server.kill();

    // A pipe in the snapshot's place makes the load last until the test ends it.
    let path = server.folder().join("dump.rdb");
    let snapshot = fs::read(&path).unwrap();
    fs::remove_file(&path).unwrap();
    assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
    server.spawn();
    let mut client = wait_for("it listens", || Client::try_connect(server.address()).ok());
    assert!(client.error(&["GET", "key"]).starts_with("LOADING"));
    assert_eq!(client.info("loading").unwrap(), "1");
    assert!(probe(ports.first(), "/livez").starts_with("HTTP/1.1 200"));
    assert!(probe(ports.first(), "/readyz").starts_with("HTTP/1.1 503"));
    wait_until("it logs its progress", || server.log().contains("Loading: "));

    fs::write(&path, snapshot).unwrap();
    wait_until("it is ready", || probe(ports.first(), "/readyz").starts_with("HTTP/1.1 200"));
    assert_eq!(client.text(&["GET", "key"]), "value");
}

#[test]
fn a_replica_is_live_but_not_ready_until_its_first_sync_ends() {
    let (primary, ports) = (Server::ours().start(), Ports::reserve(1));
    fill_with_noise(&primary, "key", 100, 10_000);
    let replica = Server::ours().set("http-port", ports.first()).start();
    let relay = Relay::to(&primary);
    relay.allow(100_000);
    relay.attach(&replica);
    relay.wait_until_spent();
    wait_until("it says what it waits for", || {
        let answer = probe(ports.first(), "/readyz");
        answer.starts_with("HTTP/1.1 503") && answer.contains("waiting for a copy")
    });
    assert_eq!(replica.info("master_sync_in_progress"), "1");
    assert!(probe(ports.first(), "/livez").starts_with("HTTP/1.1 200"));

    relay.allow(usize::MAX);
    wait_until("it is ready", || probe(ports.first(), "/readyz").starts_with("HTTP/1.1 200"));
    assert_eq!(replica.client().int(&["DBSIZE"]), 100);
}

#[test]
fn the_log_can_be_json() {
    let mut server = Server::ours().set("log-format", "json").start();
    assert!(server.stop().success());
    let log = server.log();
    assert!(log.contains("\"level\":\"INFO\""), "{log}");
    assert!(log.lines().all(|line| line.starts_with('{') && line.ends_with('}')), "{log}");
}

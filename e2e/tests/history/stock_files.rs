//! Whatever our files say of their place in history, stock servers check and load them.

use std::fs;
use std::process::Command;

use slotwise_e2e::content::{Content, fill};
use slotwise_e2e::{Program, needs_peer};

use crate::*;

fn assert_checks(stock: &Program, tool: &str, server: &Server, file: &str, verdict: &str) {
    let output = Command::new(stock.tool(tool)).arg(server.folder().join(file)).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(
        output.status.success() && text.contains(verdict),
        "{tool} of {}: {text}",
        stock.name()
    );
}

/// A stock cluster node with all the slots, so that it is described as ours was.
fn start_from(stock: &Program, ours: &Server, appendonly: &str) -> Server {
    let mut server = Server::of(stock).clustered().start();
    server.client().ok(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"]);
    server.client().ok(&["CLUSTER", "SAVECONFIG"]);
    server.kill();
    let aof = fs::read_dir(ours.folder().join("appendonlydir")).unwrap();
    let aof = aof.map(|entry| format!("appendonlydir/{}", entry.unwrap().file_name().display()));
    fs::create_dir(server.folder().join("appendonlydir")).unwrap();
    for file in aof.chain(["dump.rdb".into()]) {
        fs::copy(ours.folder().join(&file), server.folder().join(&file)).unwrap();
    }
    server.directives.push(("appendonly".into(), appendonly.into()));
    server.restart();
    wait_until("it serves", || server.info("cluster_state") == "ok");
    server
}

fn assert_stock_servers_load(end: fn(&mut Server)) {
    let mut cluster = patient(1).replicas(1).set("appendonly", "yes").start();
    fill(&cluster[0], "{first}");
    fail_over(&cluster[0], &cluster[1]);
    fill(&cluster[1], "{second}");
    // One AOF has a base from after the failover, and the other has the failover in an increment.
    cluster[0].client().text(&["BGREWRITEAOF"]);
    cluster.iter().for_each(wait_until_rewritten);
    let mut client = cluster[1].client();
    client.ok(&["SET", "last", "1"]);
    client.call(&["WAITAOF", "1", "1", "0"]);
    let content = Content::of(&cluster[1]);
    for server in cluster.iter_mut() {
        server.client().ok(&["SAVE"]);
        end(server);
    }

    let peers = ["redis-7.0", "redis-8.0", "valkey-8.1", "valkey-9"];
    for stock in peers.into_iter().filter_map(needs_peer) {
        for ours in cluster.iter() {
            assert_checks(&stock, "check-rdb", ours, "dump.rdb", "RDB looks OK");
            let manifest = "appendonlydir/appendonly.aof.manifest";
            assert_checks(
                &stock,
                "check-aof",
                ours,
                manifest,
                "All AOF files and manifest are valid",
            );
            for appendonly in ["yes", "no"] {
                content.assert_on(&start_from(&stock, ours, appendonly));
            }
        }
    }
}

#[test]
fn stock_servers_load_our_files_after_a_failover_and_a_crash() {
    assert_stock_servers_load(Server::kill);
}

#[test]
fn stock_servers_load_our_files_after_a_failover_and_a_clean_stop() {
    assert_stock_servers_load(|server| assert!(server.stop().success()));
}

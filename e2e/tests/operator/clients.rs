//! Stock clients, each with its default settings.

use std::process::Command;

use redis::TypedCommands;
use redis::cluster::ClusterClient;
use slotwise_e2e::{StockClient, needs_peer};

use crate::local::{DEMO, Local};

fn succeeds(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{command:?} failed:\n{text}");
    text
}

/// Runs a program of e2e/clients against a new cluster. The program makes the assertions.
fn run_client(program: &str) {
    let local = Local::start(DEMO);
    if let Some(client) = StockClient::start(program, &[local.port(0)]) {
        client.finish();
    }
}

#[test]
fn redis_cli_accepts_the_cluster() {
    let Some(stock) = needs_peer("redis-7.0") else { return };
    let local = Local::start(DEMO);
    let address = format!("127.0.0.1:{}", local.port(0));
    let report = succeeds(Command::new(stock.tool("cli")).args(["--cluster", "check", &address]));
    assert!(report.contains("All 16384 slots covered"), "{report}");
    assert_eq!(report.matches("1 additional replica").count(), 3, "{report}");
}

#[test]
fn redis_py_uses_the_cluster() {
    run_client("python/strings.py");
}

#[test]
fn ioredis_uses_the_cluster() {
    run_client("node/strings.mjs");
}

#[test]
fn the_redis_crate_uses_the_cluster() {
    let local = Local::start(DEMO);
    let client = ClusterClient::new([format!("redis://127.0.0.1:{}", local.port(0))]).unwrap();
    let mut cluster = client.get_connection().unwrap();
    for number in 0..500 {
        cluster.set(format!("rust:{number}"), number).unwrap();
    }
    for number in 0..500 {
        assert_eq!(cluster.incr(format!("rust:{number}"), 1).unwrap(), number + 1);
    }
}

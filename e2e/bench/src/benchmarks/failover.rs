//! From a signal to a primary until its replica takes a write, with three shards of two nodes.

use std::hash::{BuildHasher, RandomState};
use std::thread;
use std::time::{Duration, Instant};

use slotwise_e2e::{Client, Cluster, Program, Signal, Value};

use crate::process::time_until;
use crate::report::Figure;

/// Both are in the first shard.
const COUNTER: &str = "{b}counter";
const PROBE: &str = "{b}probe";

pub fn run(program: &Program) -> Vec<Figure> {
    let (terminated, lost) = outage(program, Signal::Terminate, 2000);
    vec![
        Figure::cost("SIGKILL, node timeout 2 s, ms", outage(program, Signal::Kill, 2000).0),
        Figure::cost("SIGKILL, node timeout 15 s, ms", outage(program, Signal::Kill, 15_000).0),
        Figure::cost("SIGSTOP, node timeout 2 s, ms", outage(program, Signal::Stop, 2000).0),
        Figure::cost("SIGTERM, node timeout 2 s, ms", terminated),
        Figure::cost("SIGTERM, acknowledged writes lost", lost as f64),
    ]
}

/// The milliseconds without a primary, and how many acknowledged writes the new one lacks.
fn outage(program: &Program, signal: Signal, node_timeout: u64) -> (f64, i64) {
    let builder = Cluster::with_shards(3).replicas(1).programs([program.clone()]);
    let mut cluster = builder.set("cluster-node-timeout", node_timeout).start();
    let (writer, mut replica) = (cluster[0].client(), cluster[3].client());
    let writer = thread::spawn(|| count_up(writer));
    // The signal must not fall at the same point of the servers' ping cycles every time.
    thread::sleep(Duration::from_millis(1000 + RandomState::new().hash_one(0) % 1000));

    let start = Instant::now();
    cluster[0].signal(signal);
    let accepts = || replica.call(&["SET", PROBE, "1"]).as_str() == Some("OK");
    let outage = time_until(start, Duration::from_millis(1), accepts);

    cluster[0].kill();
    let acknowledged = writer.join().expect("the writer ends with its connection");
    let kept = cluster.router().call(&["INCRBY", COUNTER, "0"]).as_int().expect("read the counter");
    (outage, (acknowledged - kept).max(0))
}

/// Writes until the server refuses or goes away, and returns the last count that it confirmed.
fn count_up(mut client: Client) -> i64 {
    let mut acknowledged = 0;
    while let Ok(Value::Int(count)) = client.try_call(&["INCR", COUNTER]) {
        acknowledged = count;
    }
    assert!(acknowledged > 0, "the primary took no writes");
    acknowledged
}

//! GET and SET on one cluster node with all the slots, and a million small keys.

use slotwise_e2e::{Cluster, Program, Server, wait_until};

use crate::fixed_reply;
use crate::load::{self, Generator, KEYS, Measured, Traffic};
use crate::process::on_core;
use crate::report::Figure;

const VALUE_SIZE: usize = 32;
const TESTS: [(&str, &str); 2] = [("SET", "-t set"), ("GET", "-t get")];

pub fn run(program: &Program, generator: &Generator) -> Vec<Figure> {
    let cluster = load::lone_node(program);
    load::fill(&cluster[0], "key:", 0..KEYS, VALUE_SIZE);
    let mut figures = plain(|_, traffic| generator.measure(&cluster[0], traffic));
    drop(cluster);
    figures.extend(replicated(program, generator));
    figures
}

pub fn limit(generator: &Generator) -> Vec<Figure> {
    let value = format!("${VALUE_SIZE}\r\n{}\r\n", "x".repeat(VALUE_SIZE));
    plain(|name, traffic| {
        let reply = if name == "GET" { &value } else { "+OK\r\n" };
        let (p99_millis, cpu_seconds) =
            fixed_reply::serving(reply.as_bytes(), |port| generator.run(port, traffic));
        Measured { per_cpu_second: traffic.requests as f64 / cpu_seconds, p99_millis }
    })
}

fn plain(measure: impl Fn(&str, Traffic) -> Measured) -> Vec<Figure> {
    let mut figures = Vec::new();
    for (name, what) in TESTS {
        let rate = measure(name, Traffic::of(what, 2_000_000)).per_cpu_second;
        figures.push(Figure::gain(format!("{name}, pipelined"), rate));
    }
    for (name, what) in TESTS {
        let single = measure(name, Traffic { pipeline: 1, ..Traffic::of(what, 100_000) });
        figures.push(Figure::gain(format!("{name}, one at a time"), single.per_cpu_second));
        figures.push(Figure::cost(format!("{name}, one at a time: p99, ms"), single.p99_millis));
    }
    figures
}

/// The replica shares the second core with the load. Only the primary's CPU time counts, so
/// rewrites of the AOF are off: a stock server would make them in another process.
fn replicated(program: &Program, generator: &Generator) -> [Figure; 2] {
    let builder = Cluster::with_shards(1).set("appendonly", "yes").set("appendfsync", "everysec");
    let cluster = load::start_pinned(builder.set("auto-aof-rewrite-percentage", 0), program);
    let (primary, replica) = (&cluster[0], on_core(1, || Server::of(program).clustered().start()));
    replica.meet(primary);
    wait_until("the replica knows its primary", || {
        replica.client().call(&["CLUSTER", "REPLICATE", &primary.id()]).as_str() == Some("OK")
    });
    wait_until("the replica follows", || replica.follows(primary));
    load::fill(primary, "key:", 0..KEYS, VALUE_SIZE);
    let figures = TESTS.map(|(name, what)| {
        assert_eq!(primary.client().int(&["WAIT", "1", "0"]), 1);
        let rate = generator.measure(primary, Traffic::of(what, 1_500_000)).per_cpu_second;
        Figure::gain(format!("{name}, pipelined, with a replica and the AOF"), rate)
    });
    assert_eq!(primary.info("sync_full"), "1", "the replica was dropped on the way");
    figures
}

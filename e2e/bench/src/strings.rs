//! Pipelined GET and SET on one cluster node with all the slots, and a million small keys.

use slotwise_e2e::{Cluster, Program};

use crate::load::{self, Generator};
use crate::process::{MEGABYTE, cpu_seconds, on_core, resident};
use crate::report::Figure;

const VALUE_SIZE: usize = 32;
const REQUESTS: usize = 5_000_000;

pub fn run(program: &Program, generator: &Generator) -> Vec<Figure> {
    let cluster = on_core(0, || Cluster::with_shards(1).programs([program.clone()]).start());
    let server = &cluster[0];
    load::fill(server, VALUE_SIZE);
    let memory = resident(server.pid()) / MEGABYTE;
    let rate = |test| {
        let before = cpu_seconds(server.pid());
        on_core(1, || generator.start(server, test, VALUE_SIZE, REQUESTS)).finish();
        REQUESTS as f64 / (cpu_seconds(server.pid()) - before)
    };
    vec![
        ("SET per second of server CPU".into(), rate("set")),
        ("GET per second of server CPU".into(), rate("get")),
        ("resident memory with a million keys, MB".into(), memory),
    ]
}

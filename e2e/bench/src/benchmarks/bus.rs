//! What sixty idle nodes say to each other, and how soon they agree that one has stopped.

use std::thread;
use std::time::{Duration, Instant};

use slotwise_e2e::{Cluster, Program, Signal};

use crate::process::{loopback_bytes, time_until};
use crate::report::Figure;

const SHARDS: usize = 30;
const NODE_TIMEOUT: Duration = Duration::from_secs(5);

pub fn run(program: &Program) -> Vec<Figure> {
    let builder = Cluster::with_shards(SHARDS).replicas(1).programs([program.clone()]);
    let mut cluster = builder.set("cluster-node-timeout", NODE_TIMEOUT.as_millis()).start();
    thread::sleep(NODE_TIMEOUT);
    let (start, before) = (Instant::now(), loopback_bytes());
    thread::sleep(2 * NODE_TIMEOUT);
    let rate = (loopback_bytes() - before) / start.elapsed().as_secs_f64() / cluster.len() as f64;

    let (victim, mut witness) = (cluster[1].id(), cluster[2].client());
    let start = Instant::now();
    cluster[1].signal(Signal::Stop);
    let detected = time_until(start, Duration::from_millis(10), || {
        let nodes = witness.text(&["CLUSTER", "NODES"]);
        nodes.lines().any(|line| line.starts_with(&victim) && line.contains(",fail "))
    });
    vec![
        Figure::cost("idle traffic from each node, KB a second", rate / 1000.0),
        Figure::cost("from SIGSTOP to a primary until it is failed, ms", detected),
    ]
}

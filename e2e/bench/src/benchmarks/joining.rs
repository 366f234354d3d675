//! From the first command to sixty strangers until all serve and know everyone's role.

use std::time::{Duration, Instant};

use slotwise_e2e::{Cluster, NodeLine, Program};

use crate::process::time_until;
use crate::report::Figure;

const SHARDS: usize = 30;

pub fn run(program: &Program) -> Vec<Figure> {
    let cluster =
        Cluster::with_shards(SHARDS).replicas(1).programs([program.clone()]).start_apart();
    let start = Instant::now();
    cluster.join();
    let mut formed = 0.0;
    for server in cluster.iter() {
        let mut client = server.client();
        formed = time_until(start, Duration::from_millis(10), || {
            let lines = NodeLine::parse_all(&client.text(&["CLUSTER", "NODES"]));
            let placed = |line: &&NodeLine| line.primary.is_some() || !line.slots.is_empty();
            lines.iter().filter(placed).filter(|line| line.is_healthy()).count() == cluster.len()
                && client.info("cluster_state").as_deref() == Some("ok")
        });
    }
    vec![Figure::cost("sixty nodes form a cluster, ms", formed)]
}

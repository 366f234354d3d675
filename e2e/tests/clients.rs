//! Stock client libraries, from their registries, through the crash of a primary.

use slotwise_e2e::{Cluster, StockClient, wait_until};

/// The first primary, which has the slot of `{b}`, dies at the program's pause.
fn survives_a_failover(program: &str) {
    let mut cluster = Cluster::with_shards(3).replicas(1).start();
    let ports: Vec<_> = cluster.iter().map(|server| server.port()).collect();
    let Some(mut client) = StockClient::start(program, &ports) else { return };
    client.wait_for_its_pause();
    let offset = |index: usize| cluster[index].info("master_repl_offset").parse::<u64>().unwrap();
    let written = offset(0);
    wait_until("the replica has the writes so far", || offset(3) >= written);
    cluster[0].kill();
    client.finish();
    assert!(cluster[3].is_primary());
}

#[test]
fn redis_py_survives_a_failover() {
    survives_a_failover("python/failover.py");
}

#[test]
fn ioredis_survives_a_failover() {
    survives_a_failover("node/failover.mjs");
}

#[test]
fn go_redis_survives_a_failover() {
    survives_a_failover("go/failover");
}

#[test]
fn a_bullmq_queue_finishes_every_job_through_a_failover() {
    survives_a_failover("node/queue.mjs");
}

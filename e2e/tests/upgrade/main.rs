//! From the last release to the present node: its files, and clusters that have both.

mod files;
mod released;
mod rolling;

use slotwise_e2e::content::{Content, fill};
use slotwise_e2e::{Cluster, ClusterBuilder, Server, wait_until};

/// A hash tag in each of three shards.
const TAGS: [&str; 3] = ["{b}", "{c}", "{a}"];

/// No member is replaced for being slow, which could lose writes through no fault of the upgrade.
fn cluster() -> ClusterBuilder {
    Cluster::with_shards(3)
        .replicas(1)
        .set("appendonly", "yes")
        .set("cluster-node-timeout", 3_600_000)
        .set("shutdown-handover-timeout", 100_000)
}

fn fill_shards(cluster: &Cluster) {
    cluster.iter().zip(TAGS).for_each(|(primary, tag)| fill(primary, tag));
}

/// Nobody may be writing.
#[track_caller]
fn assert_copied(primary: &Server, replica: &Server) {
    let offset = |server: &Server, field| server.info(field).parse::<u64>().ok();
    let end = offset(primary, "master_repl_offset");
    wait_until("the replica has caught up", || {
        replica.follows(primary) && offset(replica, "slave_repl_offset") >= end
    });
    Content::of(primary).assert_on(replica);
}

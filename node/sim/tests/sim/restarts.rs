//! Nodes that come back, with less than they had or at another address.

use slotwise_cluster::{Access, Command, KeyCounts, Redirect};
use slotwise_sim::Sim;
use slotwise_slot::Slot;

#[test]
fn a_primary_that_restarts_empty_yields_to_its_replica() {
    // With fewer than three shards, nothing but the primary's own request can start an election.
    for shards in 1..=3 {
        let mut cluster = Sim::with_shards(shards).replicas(1).formed();
        let (primary, replica) = cluster.shard(0);
        let write = cluster.write(primary).unwrap();
        cluster.run_until_quiet();
        cluster.restart_without_data(primary);
        cluster.run_until("the cluster is quiet", |sim| {
            assert!(!sim.takes_writes(primary));
            sim.is_quiet()
        });
        assert_eq!(cluster.owner_of(Slot::FIRST), replica);
        assert_eq!(cluster.data(primary), [write]);
    }
}

#[test]
fn an_empty_primary_waits_for_an_absent_replica() {
    let builder = Sim::with_shards(3).replicas(1).configure(|c| c.allow_reads_when_down = true);
    let mut cluster = builder.formed();
    let (primary, replica) = cluster.shard(0);
    let write = cluster.write(primary).unwrap();
    cluster.run_until_quiet();
    cluster.kill(replica);
    cluster.restart_without_data(primary);
    cluster.run_for(120_000);
    let routing = cluster.cluster(primary).routing();
    assert!(!routing.may_feed_replicas());
    assert_eq!(
        routing.route(Slot::FIRST, Access::default(), KeyCounts::default),
        Err(Redirect::Down)
    );

    cluster.restart(replica);
    cluster.run_until_quiet();
    assert_eq!(cluster.data(cluster.owner_of(Slot::FIRST)), [write]);
}

#[test]
fn an_empty_primary_serves_once_no_replica_can_have_data() {
    for forget in [false, true] {
        let mut cluster = Sim::with_shards(3).replicas(1).formed();
        let (primary, replica) = cluster.shard(0);
        cluster.write(primary);
        cluster.kill(replica);
        cluster.restart_without_data(primary);
        if forget {
            cluster.must(primary, Command::Forget(cluster.id(replica)));
        } else {
            cluster.restart_without_data(replica);
        }
        cluster.run_until_quiet();
        assert!(cluster.takes_writes(primary));
    }
}

#[test]
fn a_primary_without_replicas_may_restart_without_taking_the_others_down() {
    let mut cluster = Sim::with_shards(3).formed();
    let (primary, other) = (cluster.owner_of(Slot::FIRST), cluster.owner_of(Slot::LAST));
    cluster.kill(primary);
    cluster.run_for(5000);
    assert!(cluster.takes_writes(other));
    cluster.restart(primary);
    let wait = cluster.run_until("it serves", |sim| sim.takes_writes(primary));
    assert!((2000..2100).contains(&wait), "{wait}");
}

#[test]
fn a_replaced_primary_that_restarts_alone_takes_no_writes() {
    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    let (primary, replica) = cluster.shard(0);
    cluster.write(primary);
    cluster.kill(primary);
    cluster.run_until_quiet();
    cluster.isolate(&[primary]);
    cluster.restart(primary);
    for _ in 0..300 {
        cluster.run_for(100);
        assert!(!cluster.takes_writes(primary));
    }
    cluster.heal();
    cluster.run_until_quiet();
    assert_eq!(cluster.replicas_of(replica), [primary]);
}

#[test]
fn hostnames_heal_a_cluster_in_which_every_node_has_moved() {
    for reuse_addresses in [false, true] {
        let mut cluster = Sim::with_shards(3).replicas(1).hostnames(true).formed();
        let write = cluster.write(cluster.owner_of(Slot::FIRST)).unwrap();
        cluster.run_for(1000);
        let mut addresses: Vec<_> = cluster.nodes().map(|node| cluster.address(node)).collect();
        addresses.rotate_left(1);
        cluster.nodes().for_each(|node| cluster.kill(node));
        for (node, reused) in cluster.nodes().zip(addresses) {
            let address = if reuse_addresses { reused } else { cluster.unused_address() };
            cluster.set_address(node, address);
        }
        cluster.nodes().for_each(|node| cluster.restart(node));
        assert!(cluster.run_until_quiet() < 3000);

        let (owner, other) = (cluster.owner_of(Slot::FIRST), cluster.owner_of(Slot::LAST));
        assert_eq!(cluster.data(owner), [write]);
        let routing = cluster.cluster(other).routing();
        let moved = routing.route(Slot::FIRST, Access::default(), KeyCounts::default).unwrap_err();
        assert_eq!(moved.to_string(), format!("MOVED 0 {}:6379", cluster.address(owner)));
    }
}

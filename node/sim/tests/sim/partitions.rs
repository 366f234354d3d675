//! Networks that lose what is sent.

use slotwise_sim::Sim;
use slotwise_slot::Slot;

#[test]
fn a_primary_in_a_minority_stops_before_it_is_replaced_and_rejoins_as_a_replica() {
    for seed in 0..20 {
        let mut cluster = Sim::with_shards(3).replicas(1).seed(seed).node_timeout(2000).formed();
        let (primary, replica) = cluster.shard(0);
        cluster.run_for(seed * 37);
        cluster.isolate(&[primary]);
        cluster.run_for(2000);
        assert!(!cluster.takes_writes(primary) && !cluster.takes_writes(replica));
        cluster.run_until("the replica serves", |sim| sim.takes_writes(replica));
        cluster.heal();
        cluster.run_until("the cluster is quiet", |sim| {
            assert!(!sim.takes_writes(primary));
            sim.is_quiet()
        });
        assert_eq!(cluster.replicas_of(replica), [primary]);
    }
}

#[test]
fn a_primary_that_comes_back_from_a_minority_waits_before_it_serves() {
    let mut cluster = Sim::with_shards(3).node_timeout(2000).formed();
    let primary = cluster.owner_of(Slot::FIRST);
    cluster.isolate(&[primary]);
    cluster.run_for(10_000);
    cluster.heal();
    let wait = cluster.run_until("it serves", |sim| sim.takes_writes(primary));
    assert!((1900..3500).contains(&wait), "{wait}");
}

#[test]
fn a_link_that_loses_packets_one_way_is_replaced_before_anyone_is_suspected() {
    let mut cluster = Sim::with_shards(3).replicas(1).node_timeout(2000).formed();
    let (from, to) = (cluster.owner_of(Slot::FIRST), cluster.owner_of(Slot::LAST));
    let links = |sim: &Sim| sim.cluster(to).links().map(|(id, _)| id).collect::<Vec<_>>();
    let before = links(&cluster);
    cluster.black_hole_link(from, to);
    for _ in 0..1000 {
        cluster.run_for(10);
        assert!(cluster.is_quiet());
    }
    let after = links(&cluster);
    assert_eq!(after.len(), before.len());
    assert_eq!(after.iter().filter(|link| !before.contains(link)).count(), 1);
}

#[test]
fn one_primary_cannot_fail_another_alone() {
    let mut cluster = Sim::with_shards(3).replicas(1).node_timeout(1000).formed();
    let (accused, accuser) = (cluster.owner_of(Slot::FIRST), cluster.owner_of(Slot::LAST));
    cluster.cut(accused, accuser);
    cluster.run_for(60_000);
    assert!(!cluster.view(accuser)[cluster.id(accused)].is_up());
    assert!(cluster.takes_writes(accused) && cluster.takes_writes(accuser));
    assert_eq!(cluster.tally().votes, 0);
}

#[test]
fn reset_links_are_no_sign_of_a_crash() {
    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    for _ in 0..50 {
        for (from, to) in
            cluster.nodes().flat_map(|a| cluster.nodes().map(move |b| (a, b))).collect::<Vec<_>>()
        {
            cluster.reset_link(from, to);
        }
        cluster.run_for(7);
    }
    cluster.run_for(1000);
    assert!(cluster.is_quiet());
    assert_eq!(cluster.tally().votes, 0);
}

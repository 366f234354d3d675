//! Histories that may have forked, and claims that are heard late.

use slotwise_cluster::{Command, FailoverMode, SlotAction};
use slotwise_sim::{Node, Sim};
use slotwise_slot::Slot;

const FAILOVER: Command = Command::Failover(FailoverMode::Coordinated);

fn three_shards() -> Sim {
    Sim::with_shards(3).replicas(1).node_timeout(2000).formed()
}

/// A handover in which the primary votes, and the replica hears no other voter.
fn fail_to_hand_over(cluster: &mut Sim) -> Node {
    let (primary, replica) = cluster.shard(0);
    for voter in [1, 2].map(|index| cluster.shard(index).0) {
        cluster.cut(voter, replica);
    }
    cluster.must(replica, FAILOVER);
    cluster.run_for(6000);
    assert!(!cluster.takes_writes(primary));
    cluster.heal();
    primary
}

#[test]
fn a_primary_whose_successor_got_votes_goes_on_in_a_new_term() {
    for has_older_voters in [false, true] {
        let mut cluster = three_shards();
        for voter in
            [1, 2].map(|index| cluster.shard(index).0).into_iter().filter(|_| has_older_voters)
        {
            cluster.pose_as_older(voter);
        }
        let before = cluster.replication(cluster.shard(0).0).term;
        let primary = fail_to_hand_over(&mut cluster);
        assert!(cluster.run_until("it serves", |sim| sim.takes_writes(primary)) < 5000);
        assert!(cluster.replication(primary).term.epoch() > before.epoch());
    }
}

#[test]
fn a_replica_that_missed_a_restart_of_its_primary_waits_for_it() {
    let mut cluster = three_shards();
    let (primary, replica) = cluster.shard(0);
    cluster.isolate(&[replica]);
    cluster.restart(primary);
    cluster.run_until("it serves", |sim| sim.takes_writes(primary));
    let write = cluster.write(primary).unwrap();
    cluster.power_off(primary);
    cluster.cut(primary, replica);
    cluster.run_for(5000);
    cluster.heal();
    cluster.run_for(60_000);
    assert_eq!(cluster.cluster(replica).awaited(), Some(cluster.id(primary)));
    assert_eq!(cluster.tally().elections, 0);

    cluster.restart(primary);
    cluster.run_until_quiet();
    assert_eq!(cluster.data(replica), [write]);
}

#[test]
fn a_replica_that_changed_shard_unheard_does_not_depose_its_old_primary() {
    let mut cluster = Sim::with_shards(5).replicas(1).formed();
    let ((old, replica), (new, _)) = (cluster.shard(0), cluster.shard(1));
    let write = cluster.write(old).unwrap();
    cluster.kill(old);
    cluster.must(replica, Command::Replicate(cluster.id(new)));
    cluster.run_until("it has synced", |sim| sim.replication(replica).is_current);
    cluster.run_for(200);
    cluster.must(replica, FAILOVER);
    cluster.run_until("it serves", |sim| sim.takes_writes(replica));
    cluster.restart(old);
    cluster.run_until_quiet();
    assert_eq!((cluster.owner_of(Slot::FIRST), cluster.data(old)), (old, &[write][..]));
}

#[test]
fn a_slot_that_only_its_source_knew_a_deposed_primary_had_goes_to_the_successor() {
    let mut cluster = Sim::with_shards(5).replicas(1).node_timeout(2000).formed();
    let ((source, witness), (target, successor)) = (cluster.shard(0), cluster.shard(1));
    let (id, slot) = (cluster.id(target), Slot::FIRST);
    cluster.isolate(&[source, witness, target]);
    cluster.must(target, Command::SetSlot(slot, SlotAction::Importing(cluster.id(source))));
    cluster.must(target, Command::SetSlot(slot, SlotAction::Node(id)));
    cluster.run_until("the source lets go", |sim| sim.view(source).slots().owner(slot) == Some(id));
    cluster.run_until("it is elected", |sim| sim.view(successor).is_voter());
    cluster.heal();
    cluster.run_until_quiet();
    assert_eq!((cluster.owner_of(slot), cluster.replicas_of(successor)), (successor, vec![target]));
}

#[test]
fn a_failover_waits_for_few_syncs_and_few_packets() {
    let outage = |stop: fn(&mut Sim, Node), latency, disk_sync| {
        let mut cluster = three_shards();
        let (primary, replica) = cluster.shard(0);
        cluster.conditions.latency = latency..=latency;
        cluster.conditions.disk_sync = disk_sync..=disk_sync;
        stop(&mut cluster, primary);
        cluster.run_until("the primary stops", |sim| !sim.takes_writes(primary));
        cluster.run_until("the replica serves", |sim| sim.takes_writes(replica))
    };
    // The packets, and the syncs, that follow one another.
    let steps = |stop| (outage(stop, 2, 0) / 2, outage(stop, 0, 5) / 5);
    assert_eq!([steps(Sim::kill), steps(Sim::terminate)], [(9, 3), (5, 2)]);
}

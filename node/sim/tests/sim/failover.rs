//! Elections, manual failovers and handovers.

use slotwise_cluster::{AdminError, Command, FailoverMode, HandoverOutcome};
use slotwise_sim::Sim;
use slotwise_slot::Slot;

const FAILOVER: Command = Command::Failover(FailoverMode::Coordinated);

#[test]
fn a_crashed_primary_is_replaced_without_waiting_for_the_node_timeout() {
    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    let (primary, replica) = cluster.shard(0);
    cluster.kill(primary);
    assert!(cluster.run_until("the replica serves", |sim| sim.takes_writes(replica)) < 50);
}

#[test]
fn a_silent_primary_gets_the_whole_node_timeout_and_little_more() {
    let mut cluster = Sim::with_shards(3).replicas(1).node_timeout(2000).formed();
    let (primary, replica) = cluster.shard(0);
    cluster.stall(primary, 1900);
    cluster.run_for(10_000);
    assert_eq!(cluster.tally().elections, 0);

    cluster.power_off(primary);
    let outage = cluster.run_until("the replica serves", |sim| sim.takes_writes(replica));
    assert!((2000..2300).contains(&outage), "{outage}");
}

#[test]
fn the_freshest_replica_wins() {
    for seed in 0..20 {
        let mut cluster = Sim::with_shards(3).replicas(3).seed(seed).formed();
        let (primary, _) = cluster.shard(0);
        let mut replicas = cluster.replicas_of(primary);
        let freshest = replicas.remove(seed as usize % 3);
        replicas.iter().for_each(|&replica| cluster.cut(primary, replica));
        let write = cluster.write(primary).unwrap();
        cluster.run_for(10);
        cluster.kill(primary);
        cluster.heal();
        cluster.run_until_quiet();
        assert_eq!(cluster.owner_of(Slot::FIRST), freshest);
        assert_eq!(cluster.data(freshest), [write]);
    }
}

#[test]
fn a_replica_that_never_finished_a_sync_does_not_stand() {
    let mut cluster = Sim::with_shards(3).replicas(1).node_timeout(1000).formed();
    let (primary, replica) = cluster.shard(0);
    cluster.write(primary);
    cluster.conditions.full_sync = 60_000..=60_000;
    cluster.restart_without_data(replica);
    cluster.run_for(1000);
    cluster.kill(primary);
    cluster.run_for(120_000);
    assert!(cluster.view(replica)[cluster.id(primary)].is_failed());
    assert_eq!(cluster.owner_of(Slot::FIRST), primary);
}

#[test]
fn a_replica_that_has_just_changed_shard_reports_no_offset_and_does_not_stand() {
    let mut cluster = Sim::with_shards(3).replicas(1).node_timeout(1000).formed();
    let ((primary, replica), (other_primary, newcomer)) = (cluster.shard(0), cluster.shard(1));
    cluster.write(other_primary);
    cluster.run_until_quiet();
    assert_eq!(cluster.view(newcomer).myself().offset, 1);
    cluster.kill(replica);
    cluster.must(newcomer, Command::Replicate(cluster.id(primary)));
    cluster.kill(primary);
    cluster.run_for(120_000);
    assert_eq!(cluster.view(other_primary)[cluster.id(newcomer)].offset, 0);
    assert_eq!(cluster.owner_of(Slot::FIRST), primary);
}

#[test]
fn a_replica_whose_data_is_too_old_stands_only_when_forced() {
    let mut cluster = Sim::with_shards(3).replicas(1).node_timeout(1000).formed();
    let (primary, replica) = cluster.shard(0);
    cluster.cut(primary, replica);
    cluster.run_for(30_000);
    cluster.kill(primary);
    cluster.run_for(30_000);
    assert_eq!(cluster.execute(replica, FAILOVER), Err(AdminError::PrimaryDown));
    cluster.must(replica, Command::Failover(FailoverMode::Force));
    cluster.run_until_quiet();
    assert_eq!(cluster.owner_of(Slot::FIRST), replica);
}

#[test]
fn shards_that_fail_together_take_turns() {
    for seed in 0..10 {
        let mut cluster = Sim::with_shards(15).replicas(1).seed(seed).node_timeout(2000).formed();
        let shards: Vec<_> = (0..7).map(|index| cluster.shard(index)).collect();
        let crash = if seed % 2 == 0 { Sim::kill } else { Sim::power_off };
        shards.iter().for_each(|&(primary, _)| crash(&mut cluster, primary));
        cluster.run_until("one shard recovers", |sim| sim.tally().elections > 0);
        let took = cluster.run_until_quiet();
        assert!(took < 1000, "seed {seed} took {took} ms");
        assert!(shards.iter().all(|&(_, replica)| cluster.takes_writes(replica)));
    }
}

#[test]
fn a_shard_fails_over_again_as_fast_as_the_first_time() {
    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    for _ in 0..4 {
        let (primary, replica) = cluster.shard(0);
        cluster.kill(primary);
        assert!(cluster.run_until("the replica serves", |sim| sim.takes_writes(replica)) < 50);
        cluster.restart(primary);
        assert!(cluster.run_until_quiet() < 500);
    }
}

#[test]
fn a_new_primary_does_not_cast_its_shards_vote_a_second_time() {
    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    let (primary, replica) = cluster.shard(0);
    cluster.kill(primary);
    cluster.run_until_quiet();
    let view = cluster.view(replica);
    assert_eq!(view.last_vote_epoch(), view.myself().config_epoch);
}

#[test]
fn overlapping_manual_failovers_make_one_handover() {
    for seed in 0..20 {
        let mut cluster = Sim::with_shards(3).replicas(2).seed(seed).formed();
        let (primary, _) = cluster.shard(0);
        let replicas = cluster.replicas_of(primary);
        for replica in [replicas[0], replicas[1], replicas[0]] {
            cluster.must(replica, FAILOVER);
        }
        cluster.run_for(30_000);
        assert_eq!(cluster.tally().elections, 1);
        assert_eq!(cluster.replicas_of(cluster.owner_of(Slot::FIRST)).len(), 2);
    }
}

#[test]
fn a_manual_failover_that_cannot_win_lets_writes_resume() {
    let mut cluster = Sim::with_shards(3).replicas(1).node_timeout(60_000).formed();
    let (primary, replica) = cluster.shard(0);
    [1, 2]
        .map(|index| cluster.shard(index).0)
        .into_iter()
        .for_each(|voter| cluster.cut(replica, voter));
    cluster.must(replica, FAILOVER);
    cluster.run_for(9000);
    assert!(!cluster.takes_writes(primary));
    cluster.run_for(2000);
    cluster.write(primary).unwrap();
    cluster.heal();
    cluster.run_for(10_000);
    assert_eq!(cluster.owner_of(Slot::FIRST), primary);
}

#[test]
fn a_primary_that_cannot_tell_whether_its_replica_won_waits_for_a_majority() {
    for is_replica_with_it in [true, false] {
        let mut cluster = Sim::with_shards(3).replicas(1).node_timeout(60_000).formed();
        let (primary, replica) = cluster.shard(0);
        cluster.conditions.latency = 10..=10;
        cluster.must(replica, FAILOVER);
        cluster.run_until("it pauses", |sim| !sim.takes_writes(primary));
        if is_replica_with_it {
            cluster.isolate(&[primary, replica]);
        } else {
            // The replica still hears where the writes end, and wins without the primary's vote.
            cluster.run_for(15);
            cluster.isolate(&[primary]);
        }
        for _ in 0..300 {
            cluster.run_for(100);
            assert!(!cluster.takes_writes(primary));
        }
        cluster.heal();
        cluster.run_until_quiet();
        assert_eq!(cluster.owner_of(Slot::FIRST) == primary, is_replica_with_it);
    }
}

#[test]
fn takeover_needs_no_majority() {
    let mut cluster = Sim::with_shards(3).replicas(1).node_timeout(1000).formed();
    let shards = [cluster.shard(0), cluster.shard(1)];
    shards.iter().for_each(|&(primary, _)| cluster.kill(primary));
    cluster.run_for(30_000);
    assert_eq!(cluster.tally().elections, 0);
    for (_, replica) in shards {
        cluster.must(replica, Command::Failover(FailoverMode::Takeover));
    }
    cluster.run_until_quiet();
    assert_eq!(cluster.owner_of(Slot::FIRST), shards[0].1);
}

#[test]
fn a_primary_hands_over_before_it_stops_whatever_the_number_of_shards() {
    for shards in 1..=3 {
        let mut cluster = Sim::with_shards(shards).replicas(1).formed();
        let (primary, replica) = cluster.shard(0);
        let mut acknowledged = Vec::new();
        cluster.terminate(primary);
        let took = cluster.run_until("the primary exits", |sim| {
            acknowledged.extend(sim.write(primary));
            !sim.is_running(primary)
        });
        assert!(took < 50 && !acknowledged.is_empty());
        assert_eq!(
            cluster.handover(primary),
            Some(HandoverOutcome::HandedOver(cluster.id(replica)))
        );
        assert_eq!(cluster.data(replica), acknowledged);
    }
}

#[test]
fn a_handover_that_cannot_happen_says_why() {
    let outcome = |prepare: fn(&mut Sim)| {
        let mut cluster = Sim::with_shards(3).replicas(1).formed();
        let (primary, _) = cluster.shard(0);
        prepare(&mut cluster);
        cluster.run_for(100);
        cluster.terminate(primary);
        cluster.run_until("the primary exits", |sim| !sim.is_running(primary));
        cluster.handover(primary).unwrap()
    };
    assert_eq!(outcome(|sim| sim.terminate(sim.shard(0).1)), HandoverOutcome::NoReplica);
    assert_eq!(outcome(|sim| sim.stall(sim.shard(0).1, 60_000)), HandoverOutcome::TimedOut);
    let lose_majority =
        |sim: &mut Sim| [sim.shard(1), sim.shard(2)].iter().for_each(|s| sim.kill(s.0));
    assert_eq!(outcome(lose_majority), HandoverOutcome::NoQuorum);
}

#[test]
fn one_spare_replica_moves_to_an_orphaned_primary() {
    for allowed in [true, false] {
        let builder =
            Sim::with_shards(3).replicas(2).configure(|c| c.allow_replica_migration = allowed);
        let mut cluster = builder.formed();
        let (orphan, _) = cluster.shard(0);
        cluster.replicas_of(orphan).into_iter().for_each(|replica| cluster.kill(replica));
        cluster.run_for(4000);
        assert!(cluster.replicas_of(orphan).is_empty());
        cluster.run_for(60_000);
        assert_eq!(cluster.replicas_of(orphan).len(), usize::from(allowed));
    }
}

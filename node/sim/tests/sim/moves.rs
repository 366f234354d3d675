//! The change of owner that ends an atomic move, and a target that dies in the middle of it.

use slotwise_cluster::{AdminError, Command};
use slotwise_sim::{Node, Sim};
use slotwise_slot::{Slot, SlotSet};

const SLOT: Slot = Slot::FIRST;

fn take(cluster: &Sim, from: Node) -> Command {
    Command::TakeSlots { from: cluster.id(from), slots: SlotSet::from_iter([SLOT]) }
}

/// The target takes the slot, which at most the source hears of, and loses power.
fn take_and_die(cluster: &mut Sim, source: Node, target: Node, source_hears: bool) {
    let others: Vec<_> = cluster
        .nodes()
        .filter(|other| ![target, source].contains(other))
        .chain((!source_hears).then_some(source))
        .collect();
    others.iter().for_each(|&other| cluster.black_hole_link(target, other));
    cluster.must(target, take(cluster, source));
    cluster.run_for(5);
    cluster.power_off(target);
}

#[test]
fn all_follow_the_target_within_a_round_trip() {
    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    let ((source, _), (target, _)) = (cluster.shard(0), cluster.shard(1));
    cluster.must(target, take(&cluster, source));
    assert!(cluster.run_until_quiet() < 20);
    assert_eq!(cluster.owner_of(SLOT), target);
}

#[test]
fn slots_are_not_taken_from_a_source_that_is_being_replaced() {
    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    let ((source, _), (target, _)) = (cluster.shard(0), cluster.shard(1));
    let (command, id) = (take(&cluster, source), cluster.id(source));
    cluster.kill(source);
    cluster.run_until("it is suspected", |sim| !sim.view(target).get(id).unwrap().is_up());
    assert!(matches!(cluster.execute(target, command), Err(AdminError::Unsettled(_))));
}

#[test]
fn the_successor_of_a_target_gets_a_slot_that_only_the_source_knew_it_had() {
    for seed in 0..30 {
        let mut cluster = Sim::with_shards(5).replicas(1).seed(seed).formed();
        let ((source, _), (target, successor)) = (cluster.shard(0), cluster.shard(1));
        let inherit = take(&cluster, target);
        take_and_die(&mut cluster, source, target, true);
        // Its data side tries this for as long as it holds keys of a slot that is not its own.
        cluster.run_until("it has the slot", |sim| {
            let _ = sim.execute(successor, inherit.clone());
            sim.view(successor).slots().owner(SLOT) == Some(sim.id(successor))
        });
        cluster.run_until_quiet();
        assert_eq!(cluster.owner_of(SLOT), successor, "seed {seed}");
    }
}

#[test]
fn a_successor_that_was_elected_without_the_slot_is_told_of_it() {
    let mut cluster = Sim::with_shards(5).replicas(1).formed();
    let ((source, _), (target, successor)) = (cluster.shard(0), cluster.shard(1));
    let (inherit, id) = (take(&cluster, target), cluster.id(target));
    take_and_die(&mut cluster, source, target, true);
    cluster.cut(source, successor);
    cluster.run_until("it is elected", |sim| sim.view(successor).is_voter());
    cluster.heal();
    cluster.run_until("it hears", |sim| sim.view(successor).slots().owner(SLOT) == Some(id));
    cluster.run_until("it may inherit", |sim| sim.execute(successor, inherit.clone()).is_ok());
    cluster.run_until_quiet();
    assert_eq!(cluster.owner_of(SLOT), successor);
}

#[test]
fn a_claim_that_nobody_heard_loses_to_the_source_that_kept_the_slot() {
    let mut cluster = Sim::with_shards(3).formed();
    let (source, target) = (cluster.owner_of(SLOT), cluster.owner_of(Slot::LAST));
    let id = cluster.id(target);
    take_and_die(&mut cluster, source, target, false);
    cluster.run_until("it has failed", |sim| sim.view(source).get(id).unwrap().is_failed());
    cluster.must(source, Command::KeepSlots);
    cluster.restart(target);
    cluster.run_until_quiet();
    assert_eq!(cluster.owner_of(SLOT), source);
}

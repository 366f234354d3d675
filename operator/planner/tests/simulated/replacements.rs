//! Pods that are replaced: all at once, one by one, with their volumes or without.

use std::collections::BTreeSet;

use slotwise_cluster::{NodeId, View};
use slotwise_planner::{Command, MemberId, Phase, Step};
use slotwise_slot::SlotSet;

use crate::operated::Operated;

const SEEDS: u64 = 4;

fn members(cluster: &Operated) -> Vec<MemberId> {
    cluster.platform.running().into_iter().map(|(member, _)| member).collect()
}

fn ids(cluster: &Operated) -> Vec<NodeId> {
    cluster.platform.running().into_iter().map(|(_, node)| cluster.platform.sim.id(node)).collect()
}

fn stopped(cluster: &Operated) -> Vec<MemberId> {
    let stopped = |step: &Step| if let Step::Stop(member) = step { Some(*member) } else { None };
    cluster.taken.iter().filter_map(stopped).collect()
}

fn shard_slots(view: &View) -> SlotSet {
    SlotSet::clone(view.slots().of(view.leader_of(view.myself()).id))
}

fn forms(step: &Step) -> bool {
    matches!(step, Step::Tell(_, Command::AddSlots(_) | Command::SetConfigEpoch(_)))
}

fn forgets(step: &Step) -> bool {
    matches!(step, Step::Tell(_, Command::Forget(_)))
}

/// Looks often, so that a verdict that comes too early is seen.
#[track_caller]
fn assert_serves_when_first_ready(cluster: &mut Operated) {
    let is_ready = (0..2000).any(|_| {
        cluster.platform.run_for(50);
        cluster.act().is_ready
    });
    assert!(is_ready, "{}", cluster.platform.sim.describe());
    cluster.assert_serves_every_key();
}

#[test]
fn pods_that_are_all_deleted_return_at_new_addresses_with_their_ids_and_keys() {
    for seed in 0..SEEDS {
        let mut cluster = Operated::filled(seed, 3, true);
        let addresses = |cluster: &Operated| -> BTreeSet<_> {
            cluster.platform.sim.running().map(|node| cluster.platform.sim.address(node)).collect()
        };
        let before = (ids(&cluster), addresses(&cluster));
        members(&cluster).into_iter().for_each(|member| cluster.platform.delete_pod(member));
        assert_serves_when_first_ready(&mut cluster);
        assert_eq!(ids(&cluster), before.0);
        assert!(addresses(&cluster).is_disjoint(&before.1));
        assert!(!cluster.taken.iter().any(|step| forms(step) || forgets(step)));
    }
}

#[test]
fn pods_that_end_in_a_reboot_are_replaced_and_ready_waits_until_every_slot_is_served() {
    for seed in 0..SEEDS {
        let mut cluster = Operated::filled(seed, 3, true);
        let (all, before) = (members(&cluster), ids(&cluster));
        all.iter().for_each(|&member| cluster.platform.reboot(member));
        assert_serves_when_first_ready(&mut cluster);
        assert_eq!((stopped(&cluster), ids(&cluster)), (all, before));
    }
}

#[test]
fn a_pod_without_a_volume_takes_the_empty_place_and_its_old_id_outlasts_the_election() {
    for (seed, is_primary) in (0..SEEDS).flat_map(|seed| [(seed, true), (seed, false)]) {
        let mut cluster = Operated::filled(seed, 3, false);
        let (primaries, running) = (cluster.primaries(), cluster.platform.running());
        let is_wanted = |(member, _): &(MemberId, _)| primaries.contains(member) == is_primary;
        let (member, node) = running.into_iter().find(is_wanted).unwrap();
        let view = cluster.platform.sim.view(node);
        let (old, slots) = (view.my_id(), shard_slots(view));
        cluster.platform.destroy(member);
        let is_forgetting = (0..2000).any(|_| {
            cluster.platform.run_for(50);
            cluster.act();
            cluster.taken.iter().any(forgets)
        });
        let sim = &cluster.platform.sim;
        assert!(
            is_forgetting && sim.running().filter(|&one| sim.view(one).is_voter()).count() == 3
        );

        assert_serves_when_first_ready(&mut cluster);
        let (sim, running) = (&cluster.platform.sim, cluster.platform.running());
        let view = sim.view(running.iter().find(|(one, _)| *one == member).unwrap().1);
        let is_in_place = !view.myself().is_primary() && shard_slots(view) == slots;
        assert!(is_in_place, "seed {seed}: {:?}\n{}", cluster.taken, sim.describe());
        assert!(sim.running().all(|one| sim.view(one).get(old).is_none()));
        assert!(!cluster.taken.iter().any(forms));
    }
}

#[test]
fn a_new_revision_restarts_each_pod_once_and_only_while_all_others_are_in_sync() {
    for seed in 0..SEEDS {
        let mut cluster = Operated::filled(seed, 3, seed < SEEDS / 2);
        let all = members(&cluster);
        cluster.run_for(5000);
        assert_eq!(stopped(&cluster), [], "nothing has changed yet");

        cluster.platform.outdate_pods();
        let is_done = (0..1000).any(|_| {
            cluster.platform.run_for(250);
            let (before, phase) = (stopped(&cluster).len(), cluster.act().phase);
            let (sim, others) = (&cluster.platform.sim, cluster.platform.running());
            if stopped(&cluster).len() > before {
                let is_whole = |&(_, node): &(MemberId, _)| {
                    sim.view(node).is_voter() || sim.replication(node).link_up
                };
                assert!(others.len() == all.len() - 1 && others.iter().all(is_whole));
            }
            phase == Phase::Ready
        });
        let mut restarted = stopped(&cluster);
        restarted.sort();
        assert_eq!((is_done, restarted), (true, all));
        cluster.assert_serves_every_key();
    }
}

#[test]
fn a_replica_that_syncs_for_minutes_is_left_to_it() {
    const SYNC: u64 = 300_000;
    let mut cluster = Operated::filled(0, 3, true);
    cluster.platform.sim.conditions.full_sync = SYNC..=SYNC;
    let primaries = cluster.primaries();
    let replica = members(&cluster).into_iter().find(|member| !primaries.contains(member));
    cluster.platform.destroy(replica.unwrap());
    cluster.run_for(SYNC - 20_000);
    let verdict = cluster.act();
    assert!(!verdict.is_ready, "{verdict:?}");
    cluster.run_until(Phase::Ready);
    assert_eq!(stopped(&cluster), []);
    let attaches = |step: &&Step| matches!(step, Step::Tell(_, Command::Replicate(_)));
    assert_eq!(cluster.taken.iter().filter(attaches).count(), 1);
}

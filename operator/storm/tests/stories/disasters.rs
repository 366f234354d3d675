//! Failures that the bus cannot mend alone, and an operator that only thinks so.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use slotwise_machines::network::{self, Fault, Traffic, Trouble};
use slotwise_machines::{Client, Host, log, now};
use slotwise_planner::{Command, Mode, Phase, Step};
use slotwise_storm::Setup;

use crate::operated::{NODE_TIMEOUT, PAUSE, setup, tell};

const SEEDS: u64 = 4;
const OUTAGE: Duration = NODE_TIMEOUT.saturating_mul(20);

/// The number of shards, and how many of their primaries it takes to lose the majority.
const MAJORITIES: [(u32, usize); 4] = [(1, 1), (2, 1), (3, 2), (3, 3)];

#[test]
fn slots_are_served_while_stopped_primaries_are_away_and_those_return_as_replicas() {
    for (seed, (shards, lost)) in (0..SEEDS).flat_map(|seed| MAJORITIES.map(|case| (seed, case))) {
        tell(seed, setup(seed, shards, true), async move |cluster| {
            let stopped = &cluster.primaries().await[..lost];
            for &member in stopped {
                cluster.host(member).power_off();
                cluster.platform().keep_down(member, OUTAGE);
            }
            cluster.run_for(OUTAGE / 2).await;
            cluster.assert_serves_every_key().await;

            cluster.run_until(Phase::Ready).await;
            cluster.assert_serves_every_key().await;
            assert!(cluster.primaries().await.iter().all(|member| !stopped.contains(member)));
        });
    }
}

#[test]
fn primaries_that_are_gone_for_good_are_succeeded_before_their_replacements_can_run() {
    for (seed, (shards, lost)) in (0..SEEDS).flat_map(|seed| MAJORITIES.map(|case| (seed, case))) {
        tell(seed, setup(seed, shards, seed < SEEDS / 2), async move |cluster| {
            cluster.platform().full_until = now() + OUTAGE;
            cluster.primaries().await[..lost].iter().for_each(|&member| cluster.destroy(member));
            cluster.run_for(OUTAGE / 2).await;
            cluster.assert_serves_every_key().await;
            cluster.run_until(Phase::Ready).await;
            cluster.assert_serves_every_key().await;
        });
    }
}

#[test]
fn an_operator_that_is_cut_off_from_healthy_primaries_leaves_them_alone() {
    for (shards, hidden) in MAJORITIES {
        tell(0, setup(0, shards, true), async move |cluster| {
            let primaries = cluster.primaries().await;
            for to in primaries[..hidden].iter().map(|&member| cluster.host(member)) {
                let (traffic, from) = (Traffic::Clients, Host::OUTSIDE);
                network::add(Fault { traffic, from, to, trouble: Trouble::Cut });
            }
            cluster.run_for(5 * OUTAGE).await;
            network::mend(|_| true);
            assert_eq!(cluster.primaries().await, primaries);
            assert_eq!(*cluster.taken(), []);
        });
    }
}

#[test]
fn a_cluster_wakes_from_hibernation_with_the_primaries_that_it_had() {
    for (seed, shards) in (0..6).zip((1..=3).cycle()) {
        tell(seed, setup(seed, shards, true), async |cluster| {
            let primaries = cluster.primaries().await;
            cluster.goal().mode = Mode::Hibernated;
            cluster.run_until(Phase::Hibernated).await;
            cluster.goal().mode = Mode::Running;
            cluster.run_until(Phase::Ready).await;
            cluster.assert_serves_every_key().await;
            assert_eq!(cluster.primaries().await, primaries);
            let takes_over = |step: &Step| matches!(step, Step::Tell(_, Command::Takeover));
            assert!(!cluster.taken().iter().any(takes_over));
        });
    }
}

#[test]
fn a_source_that_crashes_before_its_files_know_of_a_move_drops_the_keys_that_it_reloads() {
    tell(0, Setup::plain(1, 0, true), async |cluster| {
        let source = cluster.running()[0].1;
        let lines = Rc::new(RefCell::new(String::new()));
        let written = Rc::clone(&lines);
        log::watch(move |host, line| {
            if host == source && line.ends_with("of this node's slots") {
                source.freeze_thread("data", OUTAGE);
            }
            written.borrow_mut().push_str(line);
        });
        cluster.goal().shards = 2;
        cluster.act_until(PAUSE, |_| lines.borrow().contains("of this node's slots")).await;
        source.kill();
        cluster.run_until(Phase::Ready).await;
        cluster.run_for(3 * NODE_TIMEOUT).await;
        assert!(lines.borrow().contains("Dropping the keys of the slots"));
        assert!(cluster.reports().await.iter().all(|(_, report)| report.keys == 128));
        cluster.assert_serves_every_key().await;
    });
}

#[test]
fn a_replica_that_is_cut_off_is_not_promoted_over_a_primary_that_stopped_ahead_of_it() {
    for (seed, shards) in (0..SEEDS).zip([2, 3].into_iter().cycle()) {
        tell(seed, setup(seed, shards, true), async |cluster| {
            let (primary, reports) = (cluster.primaries().await[0], cluster.reports().await);
            let id =
                &reports.iter().find(|(member, _)| *member == primary).unwrap().1.view.myself().id;
            let replicas =
                reports.iter().filter(|(_, it)| it.view.myself().primary.as_ref() == Some(id));
            for replica in replicas.map(|(member, _)| cluster.host(*member)) {
                for (_, other) in cluster.running() {
                    for traffic in [Traffic::Bus, Traffic::Replication] {
                        network::add(Fault {
                            traffic,
                            from: other,
                            to: replica,
                            trouble: Trouble::Cut,
                        });
                        network::add(Fault {
                            traffic,
                            from: replica,
                            to: other,
                            trouble: Trouble::Cut,
                        });
                    }
                }
            }
            cluster.run_for(OUTAGE).await;
            cluster.host(primary).terminate();
            cluster.platform().keep_down(primary, 2 * OUTAGE);
            cluster.run_for(OUTAGE).await;
            network::mend(|_| true);
            cluster.run_until(Phase::Ready).await;
            assert!(
                !cluster
                    .taken()
                    .iter()
                    .any(|step| matches!(step, Step::Tell(_, Command::Takeover)))
            );
        });
    }
}

#[test]
fn a_replica_s_keys_do_not_keep_a_lost_slot_of_its_shard_from_being_reopened() {
    tell(0, setup(0, 2, false), async |cluster| {
        cluster.goal().reopens_lost_slots = true;
        for (_, host) in cluster.running() {
            let mut client = Client::connect(host, PAUSE).await.unwrap();
            client.ask(&["CLUSTER", "DELSLOTS", "1"]).await.unwrap();
        }
        cluster.run_for(OUTAGE).await;
        cluster.assert_serves_every_key().await;
    });
}

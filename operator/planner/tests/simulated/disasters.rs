//! Failures that leave the bus without a majority, and an operator that only thinks so.

use slotwise_cluster::Millis;
use slotwise_planner::{Command, Mode, Phase, Step};

use crate::operated::Operated;
use crate::platform::NODE_TIMEOUT;

const SEEDS: u64 = 10;
const OUTAGE: Millis = 20 * NODE_TIMEOUT;

/// The number of shards, and how many of their primaries it takes to lose the majority.
const MAJORITIES: [(u32, usize); 4] = [(1, 1), (2, 1), (3, 2), (3, 3)];

#[test]
fn slots_are_served_while_stopped_primaries_are_away_and_those_return_as_replicas() {
    for (seed, (shards, lost)) in (0..SEEDS).flat_map(|seed| MAJORITIES.map(|case| (seed, case))) {
        let mut cluster = Operated::filled(seed, shards, true);
        let (stopped, until) = (&cluster.primaries()[..lost], cluster.platform.sim.now() + OUTAGE);
        stopped.iter().for_each(|&member| cluster.platform.power_off_until(member, until));
        cluster.run_for(OUTAGE / 2);
        cluster.assert_serves_every_key();

        cluster.run_until(Phase::Ready);
        cluster.assert_serves_every_key();
        assert!(cluster.primaries().iter().all(|member| !stopped.contains(member)));
    }
}

#[test]
fn primaries_that_are_gone_for_good_are_succeeded_before_their_replacements_can_run() {
    for (seed, (shards, lost)) in (0..SEEDS).flat_map(|seed| MAJORITIES.map(|case| (seed, case))) {
        let mut cluster = Operated::filled(seed, shards, seed < SEEDS / 2);
        cluster.platform.full_until = cluster.platform.sim.now() + OUTAGE;
        cluster.primaries()[..lost].iter().for_each(|&member| cluster.platform.destroy(member));
        cluster.run_for(OUTAGE / 2);
        cluster.assert_serves_every_key();
        cluster.run_until(Phase::Ready);
        cluster.assert_serves_every_key();
    }
}

#[test]
fn an_operator_that_is_cut_off_from_healthy_primaries_leaves_them_alone() {
    for (shards, hidden) in MAJORITIES {
        let mut cluster = Operated::filled(0, shards, true);
        let primaries = cluster.primaries();
        cluster.platform.hidden.extend(&primaries[..hidden]);
        cluster.run_for(5 * OUTAGE);
        assert_eq!((&cluster.taken[..], cluster.primaries()), (&[][..], primaries));
    }
}

#[test]
fn a_cluster_wakes_from_hibernation_with_the_primaries_that_it_had() {
    for (seed, shards) in (0..SEEDS).zip((1..=3).cycle()) {
        let mut cluster = Operated::filled(seed, shards, true);
        let primaries = cluster.primaries();
        cluster.goal.mode = Mode::Hibernated;
        cluster.run_until(Phase::Hibernated);
        cluster.goal.mode = Mode::Running;
        cluster.run_until(Phase::Ready);
        cluster.assert_serves_every_key();
        assert_eq!(cluster.primaries(), primaries);
        assert!(!cluster.taken.iter().any(|step| matches!(step, Step::Tell(_, Command::Takeover))));
    }
}

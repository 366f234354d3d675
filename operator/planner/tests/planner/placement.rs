//! Where the primaries are, and what that puts at risk.

use slotwise_planner::{Command, MemberId, Phase, Process, Step};

use crate::model::Model;
use crate::three_shards;

const QUIET: u64 = 20 * 15 + 1;

/// The hosts of the three primaries, each with that of its replica.
fn placed(hosts: [(u32, u32); 3]) -> Model {
    let mut model = three_shards();
    for ((primary, replica), (one, other)) in [(0, 3), (4, 1), (2, 5)].into_iter().zip(hosts) {
        model.hosts.extend([(primary, one), (replica, other)]);
    }
    model
}

fn reasons(model: &Model) -> Vec<&'static str> {
    model.risks().iter().map(|risk| risk.reason).collect()
}

#[test]
fn gathered_primaries_are_spread_after_an_unbroken_quiet_time() {
    let mut model = three_shards();
    assert!(model.risks().is_empty());
    model.promote(3);
    assert_eq!(model.settle_after(QUIET - 1).phase, Phase::Ready);
    assert!(model.risks()[0].message.starts_with("the host host-1 has 2 of the 3 primaries"));

    model.running.remove(&1);
    model.settle_after(QUIET - 1);
    assert_eq!(model.primaries(), [2, 3, 4]);
    model.settle_after(1);
    assert_eq!((model.primaries(), model.risks()), (vec![0, 2, 4], vec![]));
}

#[test]
fn a_chain_of_handovers_is_found_where_no_single_one_helps() {
    let mut model = placed([(0, 1), (0, 1), (1, 2)]);
    (0..2).for_each(|_| _ = model.settle_after(QUIET));
    assert_eq!((model.taken.len(), model.risks()), (2, vec![]));
}

#[test]
fn primaries_on_different_hosts_of_one_zone_are_spread_over_the_zones() {
    let mut model = placed([(0, 1), (3, 2), (6, 4)]);
    model.zones = Some(3);
    assert_eq!(reasons(&model), ["MajorityInOneZone"]);
    (0..2).for_each(|_| _ = model.settle_after(QUIET));
    assert_eq!((model.taken.len(), model.risks()), (2, vec![]));
}

#[test]
fn spreading_comes_to_rest_from_every_placement() {
    for number in 0..4u32.pow(5) {
        let host = |digit| number / 4u32.pow(digit) % 4;
        let mut model = placed([(0, host(0)), (host(1), host(2)), (host(3), host(4))]);
        model.zones = [None, Some(2), Some(3)][number as usize % 3];
        (0..5).for_each(|_| _ = model.settle_after(QUIET));
        assert!(model.record.waits.is_empty(), "placement {number}");
    }
}

#[test]
fn a_cluster_that_is_too_small_to_be_safe_runs_and_says_why() {
    let mut model = placed([(0, 0); 3]);
    assert_eq!((model.settle_after(QUIET).phase, model.taken.len()), (Phase::Ready, 0));
    assert_eq!(reasons(&model), ["ShardOnOneHost", "MajorityOnOneHost"]);
    assert_eq!(reasons(&Model::serving(2, 0)), ["NoReplica", "TooFewShards"]);

    let mut model = placed([(0, 3), (1, 2), (2, 0)]);
    model.zones = Some(3);
    assert_eq!(model.risks()[0].message, "every copy of shard 0 is in the zone zone-0");
    model.zones = Some(1);
    assert!(model.risks().is_empty());
}

#[test]
fn a_primary_leaves_a_cordoned_host_at_once_and_returns_only_when_it_is_open() {
    let mut model = three_shards();
    model.cordoned_hosts.insert(0);
    model.shown_as.insert(1, Process::Stopping);
    model.settle();
    assert_eq!(model.taken, [Step::Tell(MemberId(3), Command::Failover)]);

    model.shown_as.clear();
    model.settle_after(QUIET);
    assert_eq!(model.primaries(), [2, 3, 4]);
    model.cordoned_hosts.clear();
    model.settle_after(QUIET);
    assert_eq!(model.primaries(), [0, 2, 4]);
}

#[test]
fn a_primary_stays_if_its_replica_is_on_a_cordoned_host_too() {
    let mut model = three_shards();
    model.cordoned_hosts.extend(0..3);
    assert_eq!((model.settle().phase, model.taken.len()), (Phase::Ready, 0));
}

#[test]
fn a_rollout_and_a_cordon_do_not_hand_a_shard_back_and_forth() {
    let mut model = three_shards();
    model.cordoned_hosts.insert(1);
    model.outdated.extend(0..6);
    assert_eq!((model.settle().phase, model.outdated.len()), (Phase::Ready, 0));
    assert!(model.primaries().into_iter().all(|member| model.host(member) != 1));
}

//! Members that stop or fall silent in ways that the bus cannot mend alone.

use slotwise_planner::{Command, MemberId, Phase, Process, Step};

use crate::model::Model;
use crate::three_shards;

fn pending() -> Process {
    Process::Waiting("no host has room".into())
}

fn silent() -> Process {
    Process::Silent("timed out".into())
}

fn takeover(member: u32) -> Step {
    Step::Tell(MemberId(member), Command::Takeover)
}

#[test]
fn the_freshest_replica_of_a_lone_shard_succeeds_a_primary_that_stays_stopped() {
    let mut model = Model::serving(1, 2);
    model.node(2).keys = 9;
    model.cut_off(0, pending());
    model.settle_after(15);
    assert_eq!(model.taken, [], "it may only be restarting");
    model.settle_after(1);
    assert_eq!(model.taken, [takeover(1)]);

    model.shown_as.clear();
    assert_eq!((model.settle().phase, model.primaries()), (Phase::Ready, vec![1]));
}

#[test]
fn a_lost_majority_gets_one_takeover_and_elects_the_rest() {
    let mut model = three_shards();
    [0, 4].into_iter().for_each(|member| model.cut_off(member, pending()));
    model.settle_after(16);
    assert_eq!(model.taken, [takeover(3)]);
}

#[test]
fn a_primary_is_not_failed_over_on_the_word_of_one_witness() {
    for shards in 1..=3 {
        for (is_cut_off, shown_as) in
            [(false, silent()), (false, pending()), (true, silent()), (true, Process::Stopping)]
        {
            let mut model = Model::serving(shards, 1);
            for primary in model.primaries() {
                if is_cut_off {
                    model.cut_off(primary, shown_as.clone());
                }
                model.shown_as.insert(primary, shown_as.clone());
            }
            assert!(!model.settle_after(10_000).is_ready);
            assert_eq!(model.taken, [], "{shards} shards, {shown_as:?}");
        }
    }
}

#[test]
fn no_replica_takes_over_while_another_is_silent() {
    let mut model = Model::serving(1, 2);
    model.cut_off(0, pending());
    model.shown_as.insert(2, silent());
    model.settle_after(10_000);
    assert_eq!(model.taken, []);
}

#[test]
fn a_replica_that_has_restarted_waits_for_the_volume_of_its_primary() {
    let mut model = Model::serving(1, 1);
    model.cut_off(0, pending());
    model.restarted.insert(1);
    model.settle_after(10_000);
    assert_eq!(model.taken, []);

    model.lose(0);
    model.shown_as.clear();
    assert_eq!(
        (model.settle().phase, model.primaries(), model.keys()),
        (Phase::Ready, vec![1], 10)
    );
}

#[test]
fn members_that_are_stranded_on_a_dead_host_are_replaced_without_waiting_for_it() {
    let mut model = three_shards();
    [0, 1].into_iter().for_each(|member| model.cut_off(member, Process::Stopping));
    model.promote(3);
    model.settle_after(180);
    assert_eq!(model.taken, []);

    model.settle_after(1);
    let is_new = |member: &u32| *member > 5;
    assert!([3, 4].iter().all(|&primary| model.replicas_of(primary).iter().any(is_new)));
    assert_eq!(model.volumes.len(), 8, "a volume is kept while its member may run");

    model.shown_as.clear();
    model.running.retain(|&member, _| member > 1);
    assert_eq!((model.settle().phase, model.keys(), model.volumes.len()), (Phase::Ready, 30, 6));
}

#[test]
fn a_replica_whose_volume_is_on_a_drained_host_is_replaced_but_the_last_copy_is_not() {
    for (members, is_replaced) in [(&[3][..], true), (&[0, 3], false)] {
        let mut model = three_shards();
        members.iter().for_each(|&member| model.cut_off(member, pending()));
        model.stranded.extend(members);
        model.settle_after(model.goal.patience);
        assert_eq!(model.taken, []);

        model.settle_after(1);
        assert_eq!(model.volumes.contains_key(&6), is_replaced);
        assert_eq!(model.taken.contains(&Step::Stop(MemberId(3))), is_replaced);
    }
}

#[test]
fn a_stranded_replica_that_returns_is_kept_if_its_successor_cannot_start() {
    let mut model = three_shards();
    model.shown_as.extend([(3, pending()), (6, pending())]);
    model.stranded.insert(3);
    model.settle();
    assert_eq!(model.settle_after(model.goal.patience + 1).phase, Phase::Scaling);

    model.stranded.clear();
    model.shown_as.remove(&3);
    model.settle();
    assert!(model.taken.contains(&Step::Stop(MemberId(6))));
    assert!(!model.taken.contains(&Step::Stop(MemberId(3))));
}

#[test]
fn a_replica_that_takes_long_to_load_is_left_to_it() {
    let mut model = three_shards();
    model.outdated.extend(0..6);
    model.shown_as.insert(1, Process::Silent("it is loading its data".into()));
    assert!(!model.settle_after(10_000).is_ready);
    assert_eq!(model.taken, []);
}

#[test]
fn a_cluster_whose_members_have_all_ended_is_not_ready_until_they_are_replaced() {
    let mut model = three_shards();
    model.shown_as.extend((0..6).map(|member| (member, Process::Ended)));
    model.shown_as.insert(0, pending());
    assert!(!model.settle().is_ready);
    assert_eq!(model.stopped(), [1, 2, 3, 4, 5]);
    model.shown_as.clear();
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, 30));
}

//! Pausing, hibernating, and directives that change live.

use slotwise_planner::{MemberId, Mode, Phase, Process, Record, Step};

use crate::model::Model;
use crate::three_shards;

#[test]
fn a_paused_cluster_is_judged_but_not_touched() {
    let mut model = three_shards();
    let record = model.record.clone();
    (model.goal.mode, model.goal.shards) = (Mode::Paused, 4);
    model.outdated.extend(0..6);
    let verdict = model.settle();
    assert_eq!((verdict.phase, verdict.is_ready), (Phase::Paused, true));

    model.lose(1);
    let verdict = model.settle();
    assert!(!verdict.is_ready && verdict.message.ends_with("demo-1 is not running"));
    assert_eq!((&model.taken[..], &model.record), (&[][..], &record));

    model.goal.mode = Mode::Running;
    assert_eq!((model.settle().phase, model.keys(), model.running.len()), (Phase::Ready, 30, 8));
}

#[test]
fn a_cluster_that_is_created_at_rest_gets_nothing_until_it_runs() {
    for (mode, phase) in [(Mode::Paused, Phase::Paused), (Mode::Hibernated, Phase::Hibernated)] {
        let mut model = Model::new(3, 1);
        model.goal.mode = mode;
        let verdict = model.settle();
        assert_eq!((verdict.phase, verdict.is_ready), (phase, false));
        assert_eq!((&model.taken[..], &model.record), (&[][..], &Record::default()));
        model.goal.mode = Mode::Running;
        assert_eq!(model.settle().phase, Phase::Ready);
    }
}

#[test]
fn replicas_go_into_hibernation_first_and_come_out_last() {
    let mut model = three_shards();
    model.goal.mode = Mode::Hibernated;
    assert_eq!(model.settle_taking(1).phase, Phase::Hibernated);
    assert_eq!((model.stopped(), model.volumes.len()), (vec![1, 3, 5, 0, 2, 4], 6));

    model.goal.mode = Mode::Running;
    model.shown_as.insert(4, Process::Waiting("its volume is being attached".into()));
    model.settle();
    model.now += 1000;
    assert_eq!(model.settle().reason, "Waking");
    assert_eq!(model.running.keys().collect::<Vec<_>>(), [&0, &2, &4]);

    model.shown_as.clear();
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, 30));
    assert!(model.record.first_to_wake.is_empty());
}

#[test]
fn hibernation_can_be_undone_after_any_step() {
    for steps in 0..8 {
        let mut model = three_shards();
        model.goal.mode = Mode::Hibernated;
        (0..steps).for_each(|_| _ = model.pass(1));
        model.goal.mode = Mode::Running;
        assert_eq!((model.settle_taking(1).phase, model.keys()), (Phase::Ready, 30));
    }
}

#[test]
fn a_primary_that_wakes_without_its_volume_yields_to_its_replica() {
    let mut model = Model::serving(2, 1);
    model.goal.mode = Mode::Hibernated;
    model.settle();
    model.lose(0);
    model.goal.mode = Mode::Running;
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, 20));
}

#[test]
fn directives_reach_a_cluster_that_is_not_whole_but_no_member_that_is_to_be_replaced() {
    let mut model = three_shards();
    model.shown_as.insert(5, Process::Silent("timed out".into()));
    model.outdated.insert(1);
    let drift = [("maxmemory".to_owned(), "1000".to_owned())];
    [0, 1].into_iter().for_each(|member| model.node(member).drift = drift.clone().into());
    model.settle();
    assert_eq!(model.taken, [Step::Configure(MemberId(0), drift.into())]);
}

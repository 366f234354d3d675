//! Copies of different terms, and shards that wait for one that is away.

use slotwise_planner::{Command, MemberId, Mode, Phase, Process, SetAside, Step, Term};

use crate::model::Model;
use crate::three_shards;

fn pending() -> Process {
    Process::Waiting("no host has room".into())
}

fn takeover(member: u32) -> Step {
    Step::Tell(MemberId(member), Command::Takeover)
}

fn forgets(command: &Command) -> bool {
    matches!(command, Command::Forget(_))
}

/// One shard, whose members the operator has seen in these terms. The first is its primary.
fn shard_in(terms: &[&str]) -> Model {
    let mut model = Model::serving(1, terms.len() as u32 - 1);
    (0..).zip(terms).for_each(|(member, term)| model.node(member).term = Term::parse(term));
    model.settle();
    model
}

/// Three shards, of which the first has a restarted primary that waits for member 3.
fn waiting_for_a_replica(shown_as: Process) -> Model {
    let mut model = three_shards();
    model.cut_off(3, shown_as);
    model.node(0).awaited = Some(model.volumes[&3]);
    model
}

#[test]
fn a_later_term_beats_a_higher_offset() {
    for is_lost in [false, true] {
        let mut model = shard_in(&["5.1", "5.1", "5.0"]);
        model.node(2).keys = 99;
        if is_lost {
            model.lose(0)
        } else {
            model.cut_off(0, pending())
        }
        model.settle_after(16);
        assert_eq!(model.primaries(), [1]);
    }
}

#[test]
fn a_replica_of_an_earlier_release_is_taken_at_its_offset() {
    let mut model = shard_in(&["5.1", "5.1", ""]);
    model.node(2).keys = 11;
    model.lose(0);
    model.settle();
    assert_eq!(model.primaries(), [2]);
}

#[test]
fn an_update_hands_over_to_a_replica_of_the_latest_term() {
    let mut model = shard_in(&["5.1", "5.1", "5.0"]);
    model.node(2).keys = 99;
    model.outdated.insert(0);
    model.settle();
    assert_eq!(model.primaries(), [1]);
}

#[test]
fn a_replica_that_missed_a_term_of_its_primary_waits_for_that_volume() {
    // Either the operator has seen the later term, or the replica has heard of it.
    for (seen, has_heard) in [("5.1", false), ("5.0", true)] {
        let mut model = shard_in(&[seen, "5.0"]);
        model.cut_off(0, pending());
        model.node(1).awaited = has_heard.then_some(model.volumes[&0]);
        let verdict = model.settle_after(10_000);
        assert_eq!((verdict.reason, &model.taken[..]), ("AwaitingCopy", &[][..]));
        assert!(verdict.message.starts_with("shard 0 waits for demo-0,"), "{}", verdict.message);

        model.lose(0);
        model.shown_as.clear();
        assert_eq!((model.settle().phase, model.primaries()), (Phase::Ready, vec![1]));
    }
}

#[test]
fn a_replica_that_will_not_stand_is_promoted_once_the_later_copy_is_gone() {
    let mut model = three_shards();
    model.cut_off(0, pending());
    model.node(3).awaited = Some(model.volumes[&0]);
    assert_eq!(model.settle_after(10_000).reason, "AwaitingCopy");

    model.lacks_volume.insert(0);
    model.settle_after(16);
    assert_eq!(model.taken, [takeover(3)]);
}

#[test]
fn no_replica_takes_over_while_another_has_stopped_and_has_a_volume() {
    let mut model = shard_in(&["5.0"; 3]);
    [0, 2].into_iter().for_each(|member| model.cut_off(member, pending()));
    let verdict = model.settle_after(10_000);
    assert!(verdict.message.starts_with("shard 0 waits for demo-2,"), "{}", verdict.message);
    assert_eq!(model.taken, []);

    model.shown_as.remove(&2);
    model.settle_after(16);
    assert!(model.taken.contains(&takeover(2)));
}

#[test]
fn a_replica_that_has_restarted_with_more_of_the_same_term_is_preferred() {
    let mut model = shard_in(&["5.0"; 3]);
    model.node(1).keys = 11;
    model.restarted.insert(1);
    model.cut_off(0, pending());
    model.settle_after(16);
    assert_eq!(model.taken, [takeover(1)]);
}

#[test]
fn a_member_that_a_primary_waits_for_is_named_and_neither_forgotten_nor_given_up() {
    for shown_as in [pending(), Process::Silent("it is loading".into()), Process::Stopping] {
        let mut model = waiting_for_a_replica(shown_as);
        model.stranded.insert(3);
        let verdict = model.settle_after(10_000);
        assert_eq!((verdict.reason, verdict.is_ready), ("AwaitingCopy", false));
        let start = "shard 0 waits for demo-3, which may have writes that demo-0 lacks; demo-3 ";
        assert!(verdict.message.starts_with(start), "{}", verdict.message);
        assert_eq!(model.taken, []);
    }
}

#[test]
fn an_awaited_member_without_a_volume_is_forgotten_though_it_cannot_start_again() {
    let mut model = waiting_for_a_replica(pending());
    model.lose(3);
    assert_eq!(model.settle().reason, "MemberMissing");
    assert!(model.has_told(forgets));
}

#[test]
fn an_awaited_node_that_is_no_member_is_left_to_a_person() {
    let mut model = three_shards();
    model.nodes.push(Default::default());
    model.node(0).known.insert(6, ([127, 0, 0, 1], 999).into());
    model.node(0).awaited = Some(6);
    let verdict = model.settle_after(10_000);
    assert!(verdict.message.starts_with("shard 0 waits for the node 6,"), "{}", verdict.message);
    assert!(!model.has_told(forgets));
}

#[test]
fn each_copy_that_is_set_aside_is_warned_of_once() {
    let mut model = three_shards();
    let changes = [("a", 1, Mode::Running), ("a", 2, Mode::Paused), ("b", 2, Mode::Running)];
    for (before, (run, copies, mode)) in changes.into_iter().enumerate() {
        model.goal.mode = mode;
        model.node(3).set_aside = Some(SetAside { run: run.into(), copies, file: "/d/a".into() });
        model.settle_after(100);
        assert_eq!(model.warnings.len(), before + 1);
    }
    assert!(model.warnings.iter().all(|text| text.starts_with("demo-3 ") && text.contains("/d/a")));
}

//! The planner's decisions, each as a short story. Member n starts in shard n modulo the shards.

mod copies;
mod creation;
mod disasters;
mod maintenance;
mod model;
mod placement;
mod scaling;

use std::collections::BTreeSet;

use model::Model;
use slotwise_planner::{Command, MemberId, Phase, Process, Record, Step};

fn assigns_slots(command: &Command) -> bool {
    matches!(command, Command::AddSlots(_))
}

/// Three shards, whose primaries are the members 0, 4 and 2.
fn three_shards() -> Model {
    Model::serving(3, 1)
}

#[test]
fn a_new_cluster_gets_even_shards_distinct_epochs_and_primaries_on_different_hosts() {
    let mut model = three_shards();
    let slots = [0, 4, 2].map(|member| model.node(member).slots.to_string());
    assert_eq!(slots, ["0-5460", "5461-10921", "10922-16383"]);
    assert_eq!([3, 1, 5].map(|member| model.node(member).primary), [0, 4, 2].map(Some));
    assert_eq!(model.nodes.iter().map(|node| node.epoch).collect::<BTreeSet<_>>().len(), 6);
}

#[test]
fn an_operator_that_is_killed_after_every_step_still_forms_the_cluster() {
    for (shards, replicas) in [(1, 0), (2, 2), (5, 1)] {
        let mut model = Model::new(shards, replicas);
        model.goal.spare_replicas = 1;
        assert_eq!(model.settle_taking(1).phase, Phase::Ready);
        assert_eq!(model.running.len() as u32, shards * (1 + replicas) + 1);
    }
}

#[test]
fn nothing_is_formed_until_every_member_has_answered() {
    let mut model = Model::new(3, 1);
    model.shown_as.insert(5, Process::Waiting("no host has room".into()));
    assert_eq!(model.settle().message, "demo-5 is not running: no host has room");
    assert!(!model.has_told(|_| true));
}

#[test]
fn members_that_all_return_at_new_addresses_only_meet_again() {
    let mut model = three_shards();
    model.running.clear();
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, 30));
    assert!(!model.has_told(|command| !matches!(command, Command::Meet(_))));
}

#[test]
fn volumes_of_an_earlier_resource_are_adopted() {
    let mut model = three_shards();
    model.running.clear();
    model.record = Record::default();
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, 30));
    assert!(!model.has_told(assigns_slots));
}

#[test]
fn slots_of_a_node_whose_volume_is_elsewhere_are_left_alone() {
    let mut model = Model::serving(3, 0);
    model.running.clear();
    model.volumes.remove(&2);
    model.record = Record::default();
    (model.goal.shards, model.goal.reopens_lost_slots) = (2, true);
    assert_eq!(model.settle().reason, "ForeignOwner");
    assert!(!model.has_told(|command| !matches!(command, Command::Meet(_))));
}

#[test]
fn a_primary_that_returns_blank_is_forgotten_only_after_the_election() {
    let mut model = three_shards();
    model.lose(0);
    assert_eq!(model.settle().reason, "Electing");
    assert!(!model.has_told(|command| !matches!(command, Command::Meet(_))));

    model.promote(3);
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, 30));
    assert_eq!(model.node(0).primary, Some(3));
    assert!((0..6).all(|member| !model.node(member).known.contains_key(&0)));
    assert!(model.record.retired.is_empty());
    assert!(!model.has_told(|command| matches!(command, Command::SetConfigEpoch(_))));
    assert!(!model.has_told(assigns_slots));
}

#[test]
fn a_replica_takes_over_from_a_blank_primary_if_no_election_comes() {
    let mut model = three_shards();
    model.lose(0);
    assert_eq!(model.settle().reason, "Electing");
    model.now += 60;
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, 30));
}

#[test]
fn without_a_majority_the_freshest_replica_takes_over_once_all_have_answered() {
    let mut model = Model::serving(1, 2);
    model.node(1).keys = 9;
    model.lose(0);
    model.shown_as.insert(2, Process::Silent("timed out".into()));
    assert_eq!(model.settle().reason, "MemberMissing");

    model.shown_as.clear();
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, 10));
    assert!(model.taken.contains(&Step::Tell(MemberId(2), Command::Takeover)));
}

#[test]
fn a_primary_that_is_merely_silent_is_left_alone() {
    let mut model = Model::serving(1, 1);
    model.outdated.insert(0);
    model.shown_as.insert(0, Process::Silent("timed out".into()));
    assert!(!model.settle().is_ready);
    assert_eq!(model.taken, []);
}

#[test]
fn a_lost_shard_is_reopened_only_with_permission() {
    let mut model = three_shards();
    model.lose(0);
    model.lose(3);
    let verdict = model.settle();
    assert_eq!((verdict.phase, verdict.is_ready), (Phase::Blocked, false));
    for part in ["slots 0-5460", "bring back a volume of shard 0", "spec.reopenLostSlots"] {
        assert!(verdict.message.contains(part), "{}", verdict.message);
    }
    assert_eq!(model.settle_after(10_000), verdict);
    assert!(!model.has_told(assigns_slots));

    model.goal.reopens_lost_slots = true;
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, 20));
}

#[test]
fn a_cluster_that_lost_every_volume_is_not_formed_again() {
    let mut model = three_shards();
    (0..6).for_each(|member| model.lose(member));
    assert_eq!(model.settle().reason, "SlotsLost");
    assert!(!model.has_told(assigns_slots));
}

#[test]
fn a_member_with_keys_is_not_made_a_replica() {
    let mut model = three_shards();
    model.node(3).primary = None;
    assert_eq!(model.settle().reason, "UnclaimedData");
    assert_eq!(model.taken, []);
}

#[test]
fn a_copied_volume_stops_everything() {
    let mut model = three_shards();
    model.volumes.insert(3, 0);
    assert_eq!(model.settle().reason, "DuplicateNode");
    assert_eq!(model.taken, []);
}

#[test]
fn a_process_that_has_ended_is_replaced() {
    let mut model = three_shards();
    model.shown_as.insert(1, Process::Ended);
    assert_eq!(model.settle().phase, Phase::Ready);
    assert_eq!(model.taken[..2], [Step::Stop(MemberId(1)), Step::Start(MemberId(1))]);
}

#[test]
fn an_update_takes_replicas_first_and_keeps_the_data_without_volumes() {
    let mut model = three_shards();
    model.goal.is_durable = false;
    model.outdated.extend(0..6);
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, 30));
    assert_eq!(model.stopped(), [1, 3, 5, 0, 2, 4]);
}

#[test]
fn an_update_stops_at_a_member_that_does_not_start_and_resumes_when_corrected() {
    let mut model = three_shards();
    model.outdated.extend([0, 2, 3, 4, 5]);
    model.shown_as.insert(1, Process::Waiting("ImagePullBackOff".into()));
    assert_eq!((model.settle().phase, model.taken.len()), (Phase::Updating, 0));

    model.outdated.insert(1);
    assert_eq!((model.settle().phase, model.outdated.len()), (Phase::Ready, 0));
}

#[test]
fn an_update_does_not_stop_the_only_copy() {
    let mut model = Model::serving(3, 0);
    model.goal.is_durable = false;
    model.outdated.extend(0..3);
    assert_eq!(model.settle().reason, "UpdateWouldLoseData");
    assert_eq!(model.taken, []);
}

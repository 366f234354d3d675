//! Changes in the numbers of shards and replicas.

use slotwise_planner::{Command, MemberId, Memory, Phase, Process, Record, Step};

use crate::model::Model;

fn slots_moved(model: &Model) -> usize {
    let count = |step: &Step| match step {
        Step::Tell(_, Command::MoveSlots { slots, .. }) => slots.len(),
        _ => 0,
    };
    model.taken.iter().map(count).sum()
}

fn unschedulable() -> Process {
    Process::Waiting("no host has room".into())
}

#[track_caller]
fn assert_reaches_its_goal(model: &mut Model, keys: u64) {
    assert_eq!((model.settle().phase, model.keys()), (Phase::Ready, keys));
    let (counts, members) = (model.slot_counts(), model.goal.members() as usize);
    assert_eq!(counts.len(), model.goal.shards as usize);
    assert!(counts[counts.len() - 1] - counts[0] <= 1, "{counts:?}");
    assert_eq!((model.running.len(), model.volumes.len()), (members, members));
    let mut nodes = model.volumes.values().map(|&id| &model.nodes[id]);
    assert!(nodes.all(|node| node.known.len() == members - 1), "a ghost remains");
}

#[test]
fn halving_the_shards_moves_each_slot_of_those_that_leave_once() {
    let mut model = Model::serving(6, 1);
    model.goal.shards = 3;
    assert_reaches_its_goal(&mut model, 60);
    assert_eq!(slots_moved(&model), 8192);
}

#[test]
fn a_scale_in_that_does_not_fit_waits_for_more_memory() {
    let mut model = Model::serving(2, 1);
    model.memory = Memory { used: 12 << 20, limit: Some(20 << 20) };
    model.goal.shards = 1;
    let verdict = model.settle();
    assert_eq!(
        (verdict.phase, verdict.is_ready, &model.taken[..]),
        (Phase::Blocked, true, &[][..])
    );
    let figures = "shard 0 uses 12.0Mi of its maxmemory of 20.0Mi, and would need 11.0Mi more";
    assert!(verdict.message.contains(figures), "{}", verdict.message);

    model.outdated.extend(0..4);
    assert_eq!((model.settle().reason, model.outdated.len()), ("WouldNotFit", 0));
    model.memory.limit = Some(40 << 20);
    assert_reaches_its_goal(&mut model, 20);
}

#[test]
fn an_edit_after_any_step_of_an_operator_that_is_killed_after_each_is_followed() {
    for (first, second, third) in [((4, 1), (2, 0), (4, 1)), ((2, 0), (3, 1), (1, 2))] {
        for steps in 0.. {
            let mut model = Model::serving(first.0, first.1);
            (model.goal.shards, model.goal.replicas_per_shard) = second;
            let has_finished = (0..steps).any(|_| model.pass(1).is_some());
            (model.goal.shards, model.goal.replicas_per_shard) = third;
            model.settle_taking(1);
            assert_reaches_its_goal(&mut model, 10 * u64::from(first.0));
            if has_finished {
                break;
            }
        }
    }
}

#[test]
fn a_scale_out_that_cannot_be_scheduled_can_be_undone() {
    let mut model = Model::serving(3, 1);
    model.shown_as.extend((7..10).map(|member| (member, unschedulable())));
    model.goal.shards = 5;
    assert_eq!(model.settle().phase, Phase::Scaling);
    model.goal.shards = 3;
    assert_reaches_its_goal(&mut model, 30);
    assert_eq!(slots_moved(&model), 0);
}

#[test]
fn a_new_cluster_that_is_too_large_to_start_can_be_made_smaller() {
    let mut model = Model::new(5, 1);
    model.shown_as.extend((6..10).map(|member| (member, unschedulable())));
    assert_eq!(model.settle().phase, Phase::Creating);
    model.goal.shards = 3;
    assert_reaches_its_goal(&mut model, 0);
}

#[test]
fn a_new_member_never_gets_a_volume_that_was_left_behind() {
    let mut model = Model::serving(1, 0);
    model.nodes.push(model.nodes[0].clone());
    model.volumes.insert(1, 1);
    model.goal.shards = 2;
    assert_eq!(model.settle().phase, Phase::Ready);
    assert_eq!(model.running.keys().collect::<Vec<_>>(), [&0, &2]);
}

#[test]
fn the_volumes_of_a_scaled_cluster_are_adopted_at_any_size() {
    for shards in 1..=3 {
        let mut model = Model::serving(4, 1);
        model.goal.shards = 2;
        assert_reaches_its_goal(&mut model, 40);
        model.running.clear();
        (model.record, model.goal.shards) = (Record::default(), shards);
        assert_reaches_its_goal(&mut model, 40);
    }
}

#[test]
fn a_leaving_replica_is_called_back_when_it_has_the_last_copy() {
    let mut model = Model::serving(1, 1);
    model.goal.replicas_per_shard = 0;
    model.pass(usize::MAX);
    assert!(model.has_told(|command| matches!(command, Command::Forget(_))));
    model.lose(0);
    assert_reaches_its_goal(&mut model, 10);
}

#[test]
fn an_orphan_borrows_a_replica_on_another_host_and_the_shards_even_out_later() {
    // Member n is on host n/2. The primaries are 0, 4 and 2.
    let mut model = Model::serving(3, 2);
    assert_eq!(model.replicas_of(0), [3, 6]);
    for member in [3, 6] {
        model.lose(member);
        model.shown_as.insert(member, unschedulable());
    }
    model.settle();
    assert!(model.replicas_of(0).is_empty(), "they may only be restarting");

    model.now += 16;
    assert_eq!(model.settle().phase, Phase::Recovering);
    assert!(matches!(model.replicas_of(0)[..], [lent] if lent > 1), "{:?}", model.replicas_of(0));

    model.shown_as.clear();
    assert_reaches_its_goal(&mut model, 30);
    assert_eq!([0, 4, 2].map(|primary| model.replicas_of(primary).len()), [2; 3]);
}

#[test]
fn an_orphan_borrows_from_another_zone_before_another_host_of_its_own() {
    for far in 0..4 {
        let mut model = Model::serving(3, 2);
        let spare = [model.replicas_of(4), model.replicas_of(2)].concat();
        // The orphan is on the host 0, whose zone has all the even hosts.
        model.zones = Some(2);
        model.hosts.extend(spare.iter().copied().zip([0, 2, 4, 6]));
        model.hosts.insert(spare[far], 7);
        for member in model.replicas_of(0) {
            model.lose(member);
            model.shown_as.insert(member, unschedulable());
        }
        model.settle_after(16);
        assert_eq!(model.replicas_of(0), [spare[far]]);
    }
}

#[test]
fn no_shard_lends_its_only_replica() {
    let mut model = Model::serving(3, 1);
    model.shown_as.insert(3, unschedulable());
    model.settle();
    model.now += 1000;
    model.settle();
    assert_eq!(model.taken, []);
}

#[test]
fn slots_that_were_moved_by_hand_stay_where_they_are() {
    let mut model = Model::serving(2, 0);
    let slots = model.node(0).slots.iter().take(100).collect();
    model.node(0).slots = model.node(0).slots.difference(&slots);
    model.node(1).slots = model.node(1).slots.union(&slots);
    assert_eq!((model.settle().phase, model.taken.len()), (Phase::Ready, 0));
}

#[test]
fn a_record_without_the_fields_for_scaling_is_read_and_kept_as_it_is() {
    let stored = serde_json::json!({
        "stage": "Serving",
        "members": {"0": {"shard": 0, "node": "0"}, "1": {"shard": 1, "node": "1"}},
        "shards": {"0": "0-8191", "1": "8192-16383"},
    });
    let mut model = Model::serving(2, 0);
    model.record = serde_json::from_value(stored.clone()).unwrap();
    assert_eq!((model.settle().phase, model.taken.len()), (Phase::Ready, 0));
    assert_eq!(serde_json::to_value(&model.record).unwrap(), stored);
    model.goal.shards = 1;
    assert_reaches_its_goal(&mut model, 20);
    assert!(model.taken.contains(&Step::DeleteVolume(MemberId(1))));
}

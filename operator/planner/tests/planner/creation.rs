//! Which members lead a new cluster and new shards, checked against every other choice.

use std::collections::BTreeMap;

use slotwise_planner::{Phase, Process};

use crate::model::Model;

/// Every way to put the two members of each shard on different hosts.
fn placements(shards: u32, hosts: u32) -> impl Iterator<Item = Vec<[u32; 2]>> {
    let pairs: Vec<_> =
        (0..hosts).flat_map(|one| (0..one).map(move |other| [other, one])).collect();
    let count = pairs.len();
    (0..count.pow(shards)).map(move |number| {
        (0..shards).map(|shard| pairs[number / count.pow(shard) % count]).collect()
    })
}

/// The sums of the squared numbers of primaries in each zone, and on each host.
fn unevenness(hosts: &[u32], zones: Option<u32>) -> [u32; 2] {
    [zones.unwrap_or(1), u32::MAX].map(|domains| {
        let mut counts = BTreeMap::new();
        hosts.iter().for_each(|host| *counts.entry(host % domains).or_insert(0) += 1);
        counts.values().map(|count| count * count).sum()
    })
}

/// `fixed` has the hosts of the primaries that were there before.
#[track_caller]
fn assert_best(model: &Model, fixed: &[u32], pairs: &[[u32; 2]]) {
    let choices = (0..1 << pairs.len()).map(|bits: usize| {
        let chosen = pairs.iter().enumerate().map(|(shard, pair)| pair[bits >> shard & 1]);
        chosen.chain(fixed.iter().copied()).collect::<Vec<_>>()
    });
    let choices: Vec<_> = choices.collect();
    let hosts: Vec<_> = model.primaries().into_iter().map(|member| model.host(member)).collect();
    let case = format!("{pairs:?} beside {fixed:?} in {:?} zones got {hosts:?}", model.zones);
    let best = choices.iter().map(|hosts| unevenness(hosts, model.zones)).min();
    assert_eq!(Some(unevenness(&hosts, model.zones)), best, "{case}");

    let is_safe = |hosts: &Vec<u32>| {
        let domain = |host: &u32| host % model.zones.unwrap_or(u32::MAX);
        let crowd = |one| hosts.iter().filter(|other| domain(other) == domain(one)).count();
        hosts.iter().all(|host| 2 * crowd(host) < hosts.len())
    };
    if choices.iter().any(is_safe) {
        assert!(!model.risks().iter().any(|risk| risk.reason.starts_with("Majority")), "{case}");
    }
}

fn place(model: &mut Model, first: u32, pairs: &[[u32; 2]]) {
    for (shard, pair) in (first..).zip(pairs) {
        model.hosts.extend([(shard, pair[0]), (shard + pairs.len() as u32, pair[1])]);
    }
}

#[test]
fn a_new_cluster_has_the_most_even_primaries_that_its_placement_allows() {
    for (shards, hosts, zones) in
        [(3, 4, None), (3, 4, Some(2)), (3, 5, Some(3)), (4, 3, None), (5, 3, Some(3))]
    {
        for pairs in placements(shards, hosts) {
            let mut model = Model::new(shards, 1);
            model.zones = zones;
            place(&mut model, 0, &pairs);
            assert_eq!(model.settle().phase, Phase::Ready);
            assert_best(&model, &[], &pairs);
        }
    }
}

#[test]
fn an_operator_that_is_killed_after_every_step_chooses_as_well() {
    for pairs in placements(3, 3) {
        let mut model = Model::new(3, 1);
        place(&mut model, 0, &pairs);
        assert_eq!(model.settle_taking(1).phase, Phase::Ready);
        assert_best(&model, &[], &pairs);
    }
}

/// One shard, whose primary is on the host 0, is to become three.
fn growing(pairs: &[[u32; 2]], zones: Option<u32>) -> Model {
    let mut model = Model::serving(1, 1);
    (model.zones, model.goal.shards) = (zones, 3);
    place(&mut model, 2, pairs);
    model
}

#[test]
fn new_shards_get_the_most_even_primaries_that_their_placement_allows() {
    for (hosts, zones) in [(4, None), (4, Some(2)), (5, Some(3))] {
        for pairs in placements(2, hosts) {
            let mut model = growing(&pairs, zones);
            assert_eq!(model.settle().phase, Phase::Ready);
            assert_best(&model, &[0], &pairs);
        }
    }
}

#[test]
fn a_new_shard_leaves_a_place_to_one_that_starts_later() {
    let mut model = growing(&[[1, 2], [0, 1]], None);
    model.shown_as.insert(5, Process::Waiting("its image is being pulled".into()));
    model.settle();
    model.shown_as.clear();
    assert_eq!((model.settle().phase, model.primaries()), (Phase::Ready, vec![0, 4, 5]));
}

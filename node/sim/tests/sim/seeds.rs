//! Random faults. `SEEDS=500..20000` runs other seeds, and a single one shows the nodes' logs.

use std::panic::{RefUnwindSafe, catch_unwind};

use slotwise_cluster::Guard;
use slotwise_sim::{Seeds, Tally, chaos};
use tracing::subscriber::DefaultGuard;

fn log_if_single(seeds: &Seeds) -> Option<DefaultGuard> {
    let log = || tracing_subscriber::fmt().without_time().with_target(false).with_test_writer();
    seeds.is_single().then(|| tracing::subscriber::set_default(log().finish()))
}

#[test]
fn elections_stay_safe_and_the_cluster_heals() {
    let seeds = Seeds::from_env(0..500);
    let _log = log_if_single(&seeds);
    let tallies = seeds.run(chaos::run);
    if tallies.len() >= 100 {
        let share = |reached: fn(&&Tally) -> bool| {
            100 * tallies.iter().filter(reached).count() / tallies.len()
        };
        assert!(share(|tally| tally.elections > 3) > 50, "few faults led to elections");
        assert!(share(|tally| tally.updates > 0) > 50, "few stale claims were corrected");
        assert!(share(|tally| tally.lost_saves > 0) > 10, "few crashes interrupted a save");
    }
}

#[test]
fn without_force_every_write_follows_on_the_last_of_its_shard() {
    let seeds = Seeds::from_env(0..200);
    let _log = log_if_single(&seeds);
    seeds.run(|seed| chaos::run_unforced(seed, None));
}

#[test]
fn a_node_without_a_fence_or_without_terms_is_caught() {
    for (guard, symptom) in [(Guard::Fence, "was not fenced"), (Guard::Term, "went back")] {
        assert!(
            some_seed_finds(symptom, |seed| chaos::run_unforced(seed, Some(guard))),
            "{guard:?}"
        );
    }
}

#[test]
fn a_seed_replays_exactly() {
    assert_eq!(chaos::run(7), chaos::run(7));
    assert_ne!(chaos::run(7), chaos::run(8));
}

fn some_seed_finds(symptom: &str, run: impl Fn(u64) -> Tally + RefUnwindSafe) -> bool {
    let failures = (0..500).filter_map(|seed| catch_unwind(|| run(seed)).err());
    let mut messages = failures.filter_map(|failure| failure.downcast::<String>().ok());
    messages.any(|message| message.contains(symptom))
}

#[test]
fn a_vote_that_leaves_before_it_is_synced_is_caught() {
    assert!(some_seed_finds("voted twice", chaos::run_without_sync));
}

#[test]
fn a_voter_without_the_one_vote_rule_is_caught() {
    assert!(some_seed_finds("voted twice", chaos::run_without_one_vote_rule));
}

#[test]
fn a_restarted_primary_gives_up_on_an_heir_that_cannot_catch_up() {
    assert!(chaos::run(7330).elections > 0);
}

#[test]
fn a_restarted_primary_does_not_take_up_the_term_of_its_successor() {
    assert!(chaos::run_unforced(134, None).elections > 0);
}

#[test]
fn the_vote_of_a_primary_that_has_since_been_replaced_does_not_count() {
    assert!(chaos::run(11_013).elections > 0);
}

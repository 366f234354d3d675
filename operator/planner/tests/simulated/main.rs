//! The planner against real cluster cores, under random edits, losses and operator restarts.
//! `SEEDS=0..5000` runs other seeds, and a single one prints every plan.

mod disasters;
mod mover;
mod operated;
mod platform;
mod replacements;
mod storm;

use std::panic::catch_unwind;

use slotwise_sim::Seeds;
use storm::{Storm, Tally};

#[test]
fn the_planner_converges_and_never_destroys_the_last_copy() {
    let seeds = Seeds::from_env(0..200);
    let is_verbose = seeds.is_single();
    let tallies = seeds.run(|seed| Storm::new(seed).verbose(is_verbose).run());
    if tallies.len() >= 200 {
        let reached = |what: &str| tallies.iter().filter(|tally| tally.contains(what)).count();
        for what in [
            "MoveStarted",
            "MoveCancelled",
            "MoveFailed",
            "LeftoversDropped",
            "VolumeDeleted",
            "Takeover",
            "Handover",
            "MovingReplica",
        ] {
            assert!(
                reached(what) * 100 >= tallies.len(),
                "only {} seeds saw {what}",
                reached(what)
            );
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    let run = |seed| -> (Tally, u64) { Storm::new(seed).run_timed() };
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

#[test]
fn a_step_that_destroys_the_last_copy_is_caught() {
    let failures = (0..50).filter_map(|seed| catch_unwind(|| Storm::new(seed).hasty().run()).err());
    let mut messages = failures.filter_map(|failure| failure.downcast::<String>().ok());
    assert!(messages.any(|message| message.contains("no copy is left")));
}

//! The planner against real cluster cores, under random edits, losses and operator restarts.
//! `SEEDS=0..5000` runs other seeds, and a single one prints every plan.

mod disasters;
mod mover;
mod operated;
mod platform;
mod replacements;
mod storm;

use std::ops::Range;
use std::panic::catch_unwind;

use storm::{Storm, Tally};

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return 0..200 };
    let number = |text: &str| text.parse().expect("SEEDS is a number, or a range such as 0..200");
    match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    }
}

#[test]
fn the_planner_converges_and_never_destroys_the_last_copy() {
    let seeds = seeds();
    let is_verbose = seeds.end == seeds.start + 1;
    let (mut failed, mut tallies) = (Vec::new(), Vec::new());
    for seed in seeds {
        match catch_unwind(|| Storm::new(seed).verbose(is_verbose).run()) {
            Ok(tally) => tallies.push(tally),
            Err(_) => failed.push(seed),
        }
    }
    assert!(failed.is_empty(), "these seeds failed; replay one with SEEDS=<seed>: {failed:?}");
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

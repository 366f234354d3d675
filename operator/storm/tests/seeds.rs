//! Random clusters under random faults. `SEEDS=0..5000` runs other seeds, and a single one prints
//! all that happens.

use std::collections::BTreeMap;

use slotwise_machines::Seeds;
use slotwise_storm::{Moment, Storm};

const USUAL: u64 = 300;

#[test]
fn no_client_sees_a_loss_that_its_faults_do_not_explain() {
    let seeds = Seeds::from_env(0..USUAL);
    let storm = Storm { prints: seeds.is_single(), ..Storm::default() };
    let runs = seeds.run(|seed| storm.run(seed));
    let mut counts = BTreeMap::<&str, usize>::new();
    runs.iter().flat_map(|(tally, _)| tally).for_each(|what| *counts.entry(what).or_default() += 1);
    let seconds: u64 = runs.iter().map(|(_, time)| time.as_secs()).sum();
    println!("In {} seeds and {seconds} simulated seconds: {counts:#?}", runs.len());
    if runs.len() as u64 >= USUAL {
        for rare in Moment::ALL.map(Moment::name) {
            assert!(counts.contains_key(rare), "no seed saw {rare}");
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    let run = |seed| Storm::default().run(seed);
    assert_eq!(run(7), run(7));
    assert_ne!(run(7), run(8));
}

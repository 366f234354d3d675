//! Random clusters under random faults. `SEEDS=0..5000` runs other seeds, and a single one prints
//! all that happens.

use std::collections::BTreeMap;
use std::panic::catch_unwind;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use slotwise_machines::{Seeds, message};
use slotwise_storm::{Moment, Storm};

const USUAL: u64 = 300;
const REPLAYED: u64 = 20;
/// What the usual seeds must meet, besides a fault at each rare moment.
const EXPECTED: [&str; 21] = [
    "kill -9",
    "a power cut",
    "a lost volume",
    "a restart without data",
    "a restart without any file",
    "a restart with older files",
    "a frozen process",
    "a frozen thread",
    "a slow disk",
    "a stalled disk",
    "a full disk",
    "a failed sync",
    "a cut",
    "a cut one way",
    "refused links",
    "reset links",
    "delayed links",
    "a move key by key",
    "a partial sync",
    "a write that WAIT confirmed",
    "a loss of every copy",
];

#[test]
fn no_client_sees_a_loss_that_its_faults_do_not_explain() {
    let seeds = Seeds::from_env(0..USUAL);
    let storm = Storm { prints: seeds.is_single(), ..Storm::default() };
    let counts = Mutex::new(BTreeMap::<&str, usize>::new());
    let runs = seeds.run(|seed| {
        let (tally, time) = storm.run(seed);
        tally.into_iter().for_each(|what| *counts.lock().unwrap().entry(what).or_default() += 1);
        time
    });
    let (counts, seconds) = (counts.into_inner().unwrap(), runs.iter().sum::<Duration>().as_secs());
    println!("In {} seeds and {seconds} simulated seconds: {counts:#?}", runs.len());
    if runs.len() as u64 >= USUAL {
        for rare in Moment::ALL.map(Moment::name).into_iter().chain(EXPECTED) {
            assert!(counts.contains_key(rare), "no seed saw {rare}");
        }
    }
}

#[test]
fn a_seed_replays_exactly() {
    let run = |seed| catch_unwind(|| Storm::default().run(seed)).map_err(message);
    // In another order, and on another thread, so that nothing that a seed leaves behind matters.
    let backwards = thread::spawn(move || (0..REPLAYED).rev().map(run).collect::<Vec<_>>());
    let forwards: Vec<_> = (0..REPLAYED).map(run).collect();
    assert_ne!(forwards[0], forwards[1]);
    for (seed, again) in backwards.join().unwrap().iter().rev().enumerate() {
        assert_eq!(&forwards[seed], again, "seed {seed}");
    }
}

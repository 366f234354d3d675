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
const SEARCHED: u64 = 5000;
/// What the usual seeds must meet, besides a fault at each rare moment.
const EXPECTED: [&str; 23] = [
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
    "a copy that was set aside",
    "a hung primary that was replaced",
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

/// Takes a guard out of the nodes, and demands a seed that passes with it and fails without it.
/// `known` only saves time. Any change to the node deals the seeds anew, and the others are then tried.
fn assert_missed(guard: &'static str, known: u64, signs: &[&str]) {
    let fails = |&seed: &u64| {
        let run = |disabled| catch_unwind(|| Storm { disabled, prints: false }.run(seed));
        let complaint = run(Some(guard)).err().map(message).unwrap_or_default();
        signs.iter().any(|sign| complaint.contains(sign)) && run(None).is_ok()
    };
    let seed = [known].into_iter().chain(0..SEARCHED).find(fails);
    println!("Without \"{guard}\", seed {} fails", seed.expect("some seed needs the guard"));
}

const LOSSES: &[&str] = &["CONFIRMED", "NO CRASH", "OLD TERM"];

#[test]
fn seeds_catch_a_copy_that_does_not_know_its_place() {
    assert_missed(
        "a copy knows its place",
        895,
        &["UNEQUAL", "TORN", "applied twice", "CONFIRMED"],
    );
}

#[test]
fn seeds_catch_a_primary_that_takes_unknown_for_empty() {
    assert_missed("unknown is not empty", 308, LOSSES);
}

#[test]
fn seeds_catch_a_member_that_goes_back_a_term() {
    assert_missed("nobody goes back a term", 95, LOSSES);
}

#[test]
fn seeds_catch_a_primary_without_a_fence() {
    assert_missed("the fence", 500, &["TWO PRIMARIES", "NO CRASH"]);
}

#[test]
fn seeds_catch_a_heartbeat_without_service() {
    assert_missed("a heartbeat means service", 200, &["HUNG"]);
}

#[test]
fn seeds_catch_replicas_that_do_not_know_the_open_slots() {
    assert_missed("a slot has one history", 124, &["CONFIRMED", "NO CRASH", "STRAY", "TORN"]);
}

#[test]
fn seeds_catch_a_reply_that_shows_an_unsynced_write() {
    assert_missed("a reply tells the truth", 2649, &["UNSYNCED"]);
}

//! Runs random faults and edits against a cluster on kind, and checks its data after each round.

mod turmoil;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use slotwise_e2e::kind::{Demo, Hosts, Namespace, Writer};

use crate::turmoil::{Harm, Turmoil};

const USAGE: &str = "Usage: slotwise-soak MINUTES [SEED]";
/// Written once, so that a loss shows in slots that the writer does not use.
const KEYS: usize = 10_000;

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|word| word.parse()).collect();
    let (minutes, seed) = match numbers.as_deref() {
        Ok(&[minutes]) => (minutes, u64::from(fastrand::u32(..))),
        Ok(&[minutes, seed]) => (minutes, seed),
        _ => {
            eprintln!("{USAGE}");
            return ExitCode::FAILURE;
        }
    };
    println!("Seed {seed}. Building the image and starting kind.");
    let Some(namespace) = Namespace::alone("soak") else { return ExitCode::FAILURE };
    let time = Duration::from_secs(minutes.saturating_mul(60));
    let outcome = std::panic::catch_unwind(move || soak(&namespace, time, seed));
    let (word, code) =
        if outcome.is_ok() { ("Clean", ExitCode::SUCCESS) } else { ("Failed", ExitCode::FAILURE) };
    println!("{word}. The same choices again: make soak MINUTES={minutes} SEED={seed}");
    code
}

fn soak(namespace: &Namespace, time: Duration, seed: u64) {
    let mut turmoil = Turmoil::new(seed);
    let demo = Demo::create(namespace, &turmoil.manifest());
    demo.write(KEYS);
    let (hosts, writer, started) = (Hosts::of(namespace), Writer::start(&demo), Instant::now());
    while started.elapsed() < time {
        let harm = turmoil.round(&demo, &hosts);
        turmoil.wait_until_whole(&demo);
        let audit = writer.audit();
        println!("{:>5} s: {audit}", started.elapsed().as_secs());
        match harm {
            Harm::Planned => audit.assert_nothing_lost(),
            Harm::Crash => audit.assert_only_unreplicated_lost(),
        }
        demo.assert_has(KEYS);
    }
}

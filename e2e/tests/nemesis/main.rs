//! Faults on real processes while clients write, and a check of what those clients saw.
//!
//! Each round starts from rest, plays one episode, heals, and reads everything back.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `SEED` | Repeats the choices of a run, though not its timing. |
//! | `NEMESIS_SECONDS` | How long new rounds are begun: 30 by default. |
//! | `EPISODE` | Plays only the episodes of these names, with commas between them. |

mod check;
mod episodes;
mod ledger;
mod moves;
mod stage;
mod writer;

use std::env;
use std::io::Write;
use std::time::{Duration, Instant};

use fastrand::Rng;
use slotwise_e2e::alongside;

use episodes::EPISODES;
use ledger::Ledger;
use stage::Stage;

fn number(variable: &str) -> Option<u64> {
    env::var(variable).ok().map(|text| text.parse().expect(variable))
}

#[test]
fn clients_see_only_what_is_promised() {
    let seed = number("SEED").unwrap_or_else(|| fastrand::u64(..1_000_000));
    // Past the capture of output, so that a run which is killed has named its seed too.
    writeln!(std::io::stderr(), "The nemesis has SEED={seed}").unwrap();
    let (mut rng, only) = (Rng::with_seed(seed), env::var("EPISODE").ok());
    let mut episodes = EPISODES.to_vec();
    episodes.retain(|(name, _)| {
        only.as_ref().is_none_or(|only| only.split(',').any(|each| each == *name))
    });
    assert!(!episodes.is_empty(), "EPISODE names no episode");

    let mut stage = Stage::set(&mut rng);
    let mut ledgers = ledger::TAGS.map(|tag| Ledger::open(tag, &mut stage.router()));
    stage.rest();
    let end = Instant::now() + Duration::from_secs(number("NEMESIS_SECONDS").unwrap_or(30));
    let mut deck = Vec::new();
    for round in (1..).take_while(|_| Instant::now() < end) {
        if deck.is_empty() {
            deck.clone_from(&episodes);
            rng.shuffle(&mut deck);
        }
        let (name, episode) = deck.pop().unwrap();
        println!("Round {round}: {name}");
        // A generator for each round, so that what timing decides in one does not shift the next.
        let mut rng = rng.fork();
        stage.prepare(&mut rng);
        let map = stage.map();
        let (attempts, promise) = alongside(
            |stop| writer::write_all(&mut ledgers, &map, stop),
            || episodes::play(episode, &mut stage, &mut rng),
        );
        stage.rest();

        let (mut router, mut broken) = (stage.router(), Vec::new());
        for (ledger, attempts) in ledgers.iter_mut().zip(&attempts) {
            let faults = ledger.audit(&mut router, attempts, &promise);
            broken.extend(faults.iter().map(|fault| format!("{}: {fault}", ledger.tag)));
        }
        println!("  {}", check::summary(attempts.iter().flatten()));
        assert!(broken.is_empty(), "SEED={seed}, round {round}, {name}:\n{}", broken.join("\n"));
    }
}

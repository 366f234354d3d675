//! Runs a test once for each seed, and says which ones to replay.

use std::ops::Range;
use std::panic::{RefUnwindSafe, catch_unwind};

pub struct Seeds(Range<u64>);

impl Seeds {
    /// Those of the variable `SEEDS`, which is a number or a range, or else the usual ones.
    pub fn from_env(usual: Range<u64>) -> Seeds {
        let Ok(text) = std::env::var("SEEDS") else { return Seeds(usual) };
        let number = |text: &str| text.parse().expect("SEEDS is a number, or a range such as 0..9");
        Seeds(match text.split_once("..") {
            Some((first, end)) => number(first)..number(end),
            None => number(&text)..number(&text) + 1,
        })
    }

    pub fn is_single(&self) -> bool {
        self.0.end == self.0.start + 1
    }

    /// Goes on after a seed that panics, and panics at the end with all that did.
    pub fn run<T>(self, test: impl Fn(u64) -> T + RefUnwindSafe) -> Vec<T> {
        let (mut failed, mut outcomes) = (Vec::new(), Vec::new());
        for seed in self.0 {
            match catch_unwind(|| test(seed)) {
                Ok(outcome) => outcomes.push(outcome),
                Err(_) => failed.push(seed),
            }
        }
        assert!(failed.is_empty(), "these seeds failed; replay one with SEEDS=<seed>: {failed:?}");
        outcomes
    }
}

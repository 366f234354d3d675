//! Runs a test once for each seed, on every core, and says which ones to replay.

use std::any::Any;
use std::ops::Range;
use std::panic::{RefUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::thread;

pub struct Seeds(Range<u64>);

/// What a panic said.
pub fn message(panic: Box<dyn Any + Send>) -> String {
    let fixed = panic.downcast_ref::<&str>().map(|&text| text.into());
    fixed.or_else(|| panic.downcast_ref::<String>().cloned()).unwrap_or_default()
}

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
    pub fn run<T: Send>(self, test: impl Fn(u64) -> T + RefUnwindSafe + Sync) -> Vec<T> {
        let (left, results) = (Mutex::new(self.0), Mutex::new(Vec::new()));
        let next = || left.lock().expect("no seed runs under the lock").next();
        let work = || {
            while let Some(seed) = next() {
                let report = |panic| eprintln!("seed {seed} has failed: {}", message(panic));
                let outcome = catch_unwind(|| test(seed)).map_err(report).ok();
                results.lock().expect("no seed runs under the lock").push((seed, outcome));
            }
        };
        let cores = thread::available_parallelism().map_or(1, usize::from);
        thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
        let mut results = results.into_inner().expect("no seed runs under the lock");
        results.sort_by_key(|&(seed, _)| seed);
        let failed: Vec<_> = results
            .iter()
            .filter(|(_, outcome)| outcome.is_none())
            .map(|&(seed, _)| seed)
            .collect();
        assert!(failed.is_empty(), "these seeds failed; replay one with SEEDS=<seed>: {failed:?}");
        results.into_iter().filter_map(|(_, outcome)| outcome).collect()
    }
}

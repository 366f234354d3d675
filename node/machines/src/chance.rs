//! The choices of a run, which follow from its seed.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::time::Duration;

use fastrand::Rng;

thread_local! {
    static CHANCE: RefCell<Rng> = const { RefCell::new(Rng::with_seed(0)) };
}

pub(crate) fn seed(seed: u64) {
    CHANCE.set(Rng::with_seed(seed));
    // Commands such as SPOP draw from this one.
    fastrand::seed(!seed);
}

pub fn within(range: RangeInclusive<u64>) -> u64 {
    CHANCE.with_borrow_mut(|chance| chance.u64(range))
}

pub fn one_in(cases: u64) -> bool {
    within(1..=cases) == 1
}

pub fn pick<T: Clone>(choices: &[T]) -> T {
    any(choices).expect("there is a choice")
}

pub fn any<T: Clone>(choices: &[T]) -> Option<T> {
    choices.get(within(0..=choices.len().saturating_sub(1) as u64) as usize).cloned()
}

pub fn up_to(longest: Duration) -> Duration {
    Duration::from_micros(within(0..=longest.as_micros() as u64))
}

pub(crate) fn fill(bytes: &mut [u8]) {
    CHANCE.with_borrow_mut(|chance| chance.fill(bytes));
}

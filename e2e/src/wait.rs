//! Waiting for a condition, with a deadline that only a real fault reaches.

use std::thread::sleep;
use std::time::{Duration, Instant};

/// Long enough for a busy machine. No test should come near it when it passes.
pub const PATIENCE: Duration = Duration::from_secs(120);

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Returns the first thing that `probe` finds.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    wait_within(PATIENCE, what, probe)
}

#[track_caller]
pub fn wait_within<T>(limit: Duration, what: &str, probe: impl FnMut() -> Option<T>) -> T {
    let Some(found) = poll(limit, probe) else {
        panic!("gave up after {limit:?} of waiting until {what}")
    };
    found
}

/// For what must not happen, or need not. A slow machine can only make it say no.
pub fn happens_within(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    poll(limit, || condition().then_some(())).is_some()
}

fn poll<T>(limit: Duration, mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        let found = probe();
        if found.is_some() || start.elapsed() >= limit {
            return found;
        }
        // Quick things are seen quickly, and slow ones are not polled hard.
        sleep((start.elapsed() / 10).clamp(Duration::from_millis(1), Duration::from_millis(250)));
    }
}

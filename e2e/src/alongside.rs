//! Load that lasts as long as something else does.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

#[derive(Default)]
pub struct Stop(AtomicBool);

impl Stop {
    pub fn is_due(&self) -> bool {
        self.0.load(SeqCst)
    }
}

/// Runs `load` on a thread, and tells it to stop when `work` has ended or panicked.
pub fn alongside<L: Send, W>(
    load: impl FnOnce(&Stop) -> L + Send,
    work: impl FnOnce() -> W,
) -> (L, W) {
    struct Guard<'a>(&'a Stop);
    impl Drop for Guard<'_> {
        fn drop(&mut self) {
            self.0.0.store(true, SeqCst);
        }
    }

    let stop = Stop::default();
    thread::scope(|scope| {
        let (loader, guard) = (scope.spawn(|| load(&stop)), Guard(&stop));
        let outcome = work();
        drop(guard);
        (loader.join().expect("the load does not fail"), outcome)
    })
}

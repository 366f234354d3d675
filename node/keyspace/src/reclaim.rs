//! Frees large values on a thread of their own.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, mpsc};

use crate::Entry;

static PENDING: AtomicUsize = AtomicUsize::new(0);
static FREED: AtomicUsize = AtomicUsize::new(0);

static QUEUE: LazyLock<mpsc::Sender<Box<dyn Send>>> = LazyLock::new(|| {
    let (sender, receiver) = mpsc::channel::<Box<dyn Send>>();
    let work = move || {
        for garbage in receiver {
            drop(garbage);
            FREED.fetch_add(1, Relaxed);
            PENDING.fetch_sub(1, Relaxed);
        }
    };
    std::thread::Builder::new()
        .name("reclaim".into())
        .spawn(work)
        .expect("a thread can be started");
    sender
});

pub fn later(garbage: impl Send + 'static) {
    PENDING.fetch_add(1, Relaxed);
    QUEUE.send(Box::new(garbage)).expect("the thread never ends");
}

/// Frees an entry now, or later if that would take long.
#[inline]
pub fn entry(entry: Entry) {
    if entry.as_large().is_some_and(|large| large.is_slow_to_free()) {
        later(entry);
    }
}

pub fn pending() -> usize {
    PENDING.load(Relaxed)
}

pub fn freed() -> usize {
    FREED.load(Relaxed)
}

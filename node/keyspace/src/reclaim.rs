//! Frees large values on a thread of their own.

use std::cell::Cell;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{LazyLock, mpsc};
use std::time::{Duration, Instant};

use crate::Entry;

const TURN: Duration = Duration::from_micros(300);

thread_local! {
    /// On the thread that frees, when it last gave way.
    static TURN_BEGAN: Cell<Option<Instant>> = const { Cell::new(None) };
}

static PENDING: AtomicUsize = AtomicUsize::new(0);
static FREED: AtomicUsize = AtomicUsize::new(0);

static QUEUE: LazyLock<mpsc::Sender<Box<dyn Send>>> = LazyLock::new(|| {
    let (sender, receiver) = mpsc::channel::<Box<dyn Send>>();
    let work = move || {
        for garbage in receiver {
            TURN_BEGAN.set(Some(Instant::now()));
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

/// For the midst of a long drop. Where the data thread wants the same core, the scheduler would
/// otherwise keep it waiting for several milliseconds.
pub(crate) fn give_way() {
    if TURN_BEGAN.get().is_some_and(|began| began.elapsed() > TURN) {
        std::thread::yield_now();
        TURN_BEGAN.set(Some(Instant::now()));
    }
}

pub fn pending() -> usize {
    PENDING.load(Relaxed)
}

pub fn freed() -> usize {
    FREED.load(Relaxed)
}

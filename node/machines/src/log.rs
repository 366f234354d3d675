//! The nodes' logs, which a story can print, and watch for the moment to strike.

use std::cell::{Cell, RefCell};
use std::fmt::{Debug, Write};
use std::rc::Rc;

use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::scheduler::current_host;
use crate::{Host, now};

/// Lines that the machine adds.
pub const ENDED: &str = "(the process has ended)";
pub const SYNC_FAILED: &str = "(a sync has failed)";

type Watcher = Rc<dyn Fn(Host, &str)>;

thread_local! {
    static PRINTS: Cell<bool> = const { Cell::new(false) };
    static WATCHERS: RefCell<Vec<Watcher>> = const { RefCell::new(Vec::new()) };
}

pub fn print_from_now_on() {
    PRINTS.set(true);
}

/// It is called in the middle of what the node is doing, so it must not end the node itself.
pub fn watch(watcher: impl Fn(Host, &str) + 'static) {
    WATCHERS.with_borrow_mut(|watchers| watchers.push(Rc::new(watcher)));
}

/// Adds a line of the story's own to what is printed.
pub fn note(line: impl FnOnce() -> String) {
    if PRINTS.get() {
        println!("{:>10.6} {}", now().as_secs_f64(), line());
    }
}

pub(crate) fn write(host: Host, line: &str) {
    note(|| format!("  {host:?}: {line}"));
    WATCHERS.with_borrow(Vec::clone).iter().for_each(|watcher| watcher(host, line));
}

pub(crate) fn reset() {
    PRINTS.set(false);
    drop(WATCHERS.take());
}

pub(crate) fn capture<T>(run: impl FnOnce() -> T) -> T {
    tracing::subscriber::with_default(Capture, run)
}

struct Capture;

impl Subscriber for Capture {
    fn enabled(&self, metadata: &Metadata) -> bool {
        *metadata.level() <= Level::INFO
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::INFO)
    }

    fn event(&self, event: &Event) {
        let mut line = String::new();
        event.record(&mut |_: &Field, value: &dyn Debug| _ = write!(line, "{value:?}"));
        current_host().into_iter().for_each(|host| write(host, &line));
    }

    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record) {}
    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}

//! Answers the calls that a node makes to its machine, and runs a story from a seed.

use std::cell::{Cell, RefCell};
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slotwise_host::Instant;
use slotwise_host::disk::Disk;
use slotwise_host::machine::{self, Connection, Machine, Port, Work};
use slotwise_host::process::Signal;

use crate::scheduler::{self, Event, now};
use crate::{Host, chance, elections, host, log, network};

/// The real moment that stands for the start of every run.
static START: LazyLock<Instant> = LazyLock::new(Instant::now);
const UNIX_START: Duration = Duration::from_secs(1_800_000_000);

thread_local! {
    static DISABLED: Cell<Option<&'static str>> = const { Cell::new(None) };
}

/// Takes a guard out of the nodes for the rest of the run.
pub fn disable(guard: &'static str) {
    DISABLED.set(Some(guard));
}

/// Runs a story to its end. A panic in it, or in any node, ends the run with that panic.
pub fn run<T: 'static>(seed: u64, story: impl Future<Output = T> + 'static) -> T {
    LazyLock::force(&START);
    slotwise_keyspace::make_order_repeatable();
    chance::seed(seed);
    machine::install(Some(&Kernel));
    let ending = Rc::new(RefCell::new(None));
    let told = Rc::clone(&ending);
    let tell = move || *told.borrow_mut() = slotwise_host::task::event_loop(story).ok();
    scheduler::start_thread(Host::add(), "story", Box::new(tell));
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        log::capture(|| {
            while ending.borrow().is_none() {
                assert!(scheduler::step(), "every thread waits for another");
            }
        })
    }));
    scheduler::reset();
    network::reset();
    host::reset();
    log::reset();
    elections::reset();
    scheduler::reset();
    DISABLED.set(None);
    machine::install(None);
    outcome.unwrap_or_else(|panic| resume_unwind(panic));
    ending.take().expect("the story has ended")
}

struct Kernel;

fn here() -> Host {
    scheduler::current_host().expect("a simulated thread is running")
}

impl Machine for Kernel {
    fn now(&self) -> Instant {
        *START + now()
    }

    fn unix_time(&self) -> Duration {
        UNIX_START + now() + scheduler::current_host().map_or(Duration::ZERO, Host::skew)
    }

    fn wake_at(&self, time: Instant, waker: &Waker) {
        scheduler::plan(time - *START, Event::Wake(waker.clone()));
    }

    fn wake_later(&self, waker: &Waker) {
        scheduler::plan(now() + Duration::from_micros(10), Event::Wake(waker.clone()));
    }

    fn spawn(&self, task: Work) -> Box<dyn FnOnce()> {
        scheduler::spawn(task)
    }

    fn start_thread(&self, name: &str, work: Box<dyn FnOnce() + Send>) {
        scheduler::start_thread(here(), name, work);
    }

    fn block_on(&self, work: Pin<&mut dyn Future<Output = ()>>, is_event_loop: bool) {
        if is_event_loop { scheduler::event_loop(work) } else { scheduler::hold(work) }
    }

    fn listen(&self, port: u16) -> io::Result<Box<dyn Port>> {
        network::listen(here(), port)
    }

    fn connect(&self, host: &str, port: u16) -> Work<io::Result<Box<dyn Connection>>> {
        Box::pin(network::connect(here(), host.into(), port))
    }

    fn disk(&self) -> Arc<dyn Disk> {
        here().disk()
    }

    fn fill_random(&self, bytes: &mut [u8]) {
        chance::fill(bytes);
    }

    fn memory_used(&self) -> usize {
        scheduler::current_host().map_or(0, Host::memory_used)
    }

    fn poll_signal(&self, cx: &mut Context) -> Poll<Signal> {
        here().poll_signal(cx)
    }

    fn exit(&self) -> ! {
        let host = here();
        scheduler::plan(now(), Event::Call(Box::new(move || host.kill())));
        loop {
            scheduler::suspend();
        }
    }

    fn disables(&self, guard: &str) -> bool {
        // The census only measures memory, and would take half of the time of a run.
        guard == "census" || DISABLED.get() == Some(guard)
    }
}

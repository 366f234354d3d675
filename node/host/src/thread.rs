//! Threads, and holding one until something happens.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use crate::machine::simulated;
use crate::task::block_simulated;
use crate::{Instant, time};

pub fn start(name: &str, work: impl FnOnce() + Send + 'static) -> io::Result<()> {
    match simulated() {
        Some(machine) => machine.start_thread(name, Box::new(work)),
        None => drop(thread::Builder::new().name(name.into()).spawn(work)?),
    }
    Ok(())
}

/// Starts the work at once. It goes on even if nobody awaits the result.
pub fn run<T: Send + 'static, W: FnOnce() -> io::Result<T> + Send + 'static>(
    name: &str,
    work: W,
) -> impl Future<Output = io::Result<T>> + use<T, W> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    let started = start(name, move || drop(sender.send(work())));
    async move {
        started?;
        receiver.await.map_err(io::Error::other)?
    }
}

/// Holds the whole thread for something that another thread will do, such as fill a channel.
pub fn wait<T>(event: impl Future<Output = T>) -> T {
    wait_for(Duration::MAX, event).expect("there is no deadline")
}

pub fn wait_for<T>(limit: Duration, event: impl Future<Output = T>) -> Option<T> {
    if let Some(machine) = simulated() {
        return block_simulated(machine, time::timeout(limit, event), false);
    }
    // Inside an event loop, the task's budget of turns must not hold the event back.
    let mut event = pin!(tokio::task::unconstrained(event));
    let (waker, started) = (Waker::from(Arc::new(Unpark(thread::current()))), Instant::now());
    loop {
        if let Poll::Ready(outcome) = event.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Some(outcome);
        }
        match limit {
            Duration::MAX => thread::park(),
            _ => thread::park_timeout(limit.checked_sub(started.elapsed())?),
        }
    }
}

pub fn sleep(span: Duration) {
    wait_for(span, std::future::pending::<()>());
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// Lets the data thread go first wherever the two compete for a core.
pub fn lower_priority() {
    #[cfg(target_os = "linux")]
    if simulated().is_none() {
        // SAFETY: the call takes no pointer. On Linux it affects the calling thread alone.
        unsafe { libc::setpriority(libc::PRIO_PROCESS, 0, 10) };
    }
}

//! Tasks that take turns on one thread's event loop.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::task::Poll;

use crate::machine::{Machine, simulated};

/// Runs the tasks that `main` starts until `main` is done.
pub fn event_loop<T>(main: impl Future<Output = T>) -> io::Result<T> {
    if let Some(machine) = simulated() {
        return Ok(block_simulated(machine, main, true));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = tokio::task::LocalSet::new().block_on(&runtime, main);
    // A name lookup may be stuck, and is not worth waiting for.
    runtime.shutdown_background();
    Ok(outcome)
}

pub(crate) fn block_simulated<T>(
    machine: &dyn Machine,
    work: impl Future<Output = T>,
    is_event_loop: bool,
) -> T {
    let mut outcome = None;
    machine.block_on(pin!(async { outcome = Some(work.await) }), is_event_loop);
    outcome.expect("the work is done")
}

/// Starts a task that runs to its end.
pub fn spawn(work: impl Future<Output = ()> + 'static) {
    match simulated() {
        Some(machine) => drop(machine.spawn(Box::pin(work))),
        None => drop(tokio::task::spawn_local(work)),
    }
}

/// The same for a task with an outcome, which nobody has to await.
pub fn spawn_awaitable<T: 'static, W: Future<Output = T> + 'static>(
    work: W,
) -> impl Future<Output = T> + use<T, W> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    spawn(async { drop(sender.send(work.await)) });
    async { receiver.await.expect("the task runs to its end") }
}

/// A task that ends when this is dropped.
#[must_use]
pub struct Task(Option<Box<dyn FnOnce()>>);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + 'static) -> Task {
        Task(Some(match simulated() {
            Some(machine) => machine.spawn(Box::pin(work)),
            None => {
                let task = tokio::task::spawn_local(work);
                Box::new(move || task.abort())
            }
        }))
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|end| end());
    }
}

/// Lets the other tasks go first, those that wait for a socket included.
pub async fn yield_now() {
    let Some(machine) = simulated() else { return tokio::task::yield_now().await };
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        machine.wake_later(cx.waker());
        Poll::Pending
    })
    .await
}

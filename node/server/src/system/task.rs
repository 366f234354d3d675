//! Work that runs beside the clients: on the data thread, or on a thread of its own.

use std::io;
use std::time::Duration;

use crate::node::{Node, Shared};

/// A task on the data thread, which ends when this is dropped.
#[must_use]
pub struct Task(tokio::task::AbortHandle);

impl Task {
    pub fn spawn(work: impl Future<Output = ()> + 'static) -> Task {
        Task(tokio::task::spawn_local(work).abort_handle())
    }

    pub fn after(shared: Shared, delay: Duration, act: impl FnOnce(&mut Node) + 'static) -> Task {
        Task::spawn(async move {
            tokio::time::sleep(delay).await;
            shared.with(act);
        })
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// Starts the work at once. It goes on even if nobody awaits the result.
pub fn on_thread<T: Send + 'static, W: FnOnce() -> io::Result<T> + Send + 'static>(
    name: &str,
    work: W,
) -> impl Future<Output = io::Result<T>> + use<T, W> {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    let started =
        std::thread::Builder::new().name(name.into()).spawn(move || drop(sender.send(work())));
    async move {
        started?;
        receiver.await.map_err(io::Error::other)?
    }
}

/// Waits for something rare that nothing announces.
pub async fn until(shared: Shared, condition: impl Fn(&mut Node) -> bool) {
    while !shared.with(&condition) {
        tokio::time::sleep(Duration::from_millis(2)).await;
    }
}

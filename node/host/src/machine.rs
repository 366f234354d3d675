//! What a simulator provides in place of the operating system.

use std::cell::Cell;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::ReadBuf;

use crate::Instant;
use crate::disk::Disk;
use crate::process::Signal;

pub type Work<T = ()> = Pin<Box<dyn Future<Output = T>>>;

/// Every call concerns the simulated thread that makes it.
pub trait Machine {
    fn now(&self) -> Instant;
    fn unix_time(&self) -> Duration;
    fn wake_at(&self, time: Instant, waker: &Waker);
    /// Wakes a task once the others have had their turn.
    fn wake_later(&self, waker: &Waker);
    /// Adds a task to the thread's event loop, and returns what ends it early.
    fn spawn(&self, task: Work) -> Box<dyn FnOnce()>;
    fn start_thread(&self, name: &str, work: Box<dyn FnOnce() + Send>);
    /// Holds the thread until `work` is done. Only an event loop runs its tasks meanwhile.
    fn block_on(&self, work: Pin<&mut dyn Future<Output = ()>>, is_event_loop: bool);
    fn listen(&self, port: u16) -> io::Result<Box<dyn Port>>;
    fn connect(&self, host: &str, port: u16) -> Work<io::Result<Box<dyn Connection>>>;
    fn disk(&self) -> Arc<dyn Disk>;
    fn fill_random(&self, bytes: &mut [u8]);
    fn memory_used(&self) -> usize;
    fn poll_signal(&self, cx: &mut Context) -> Poll<Signal>;
    fn exit(&self) -> !;
    /// Whether a test wants this guard out of the way, to show that its absence is noticed.
    fn disables(&self, guard: &str) -> bool;
}

/// A port that is listened on until this is dropped.
pub trait Port: Send + Sync {
    fn poll_accept(&self, cx: &mut Context) -> Poll<Box<dyn Connection>>;
}

/// One end of a connection, which closes when this is dropped. Nothing here waits.
pub trait Connection: Send + Sync {
    fn receive(&self, buffer: &mut ReadBuf) -> io::Result<()>;
    fn send(&self, bytes: &[u8]) -> io::Result<usize>;
    fn poll_readable(&self, cx: &mut Context) -> Poll<()>;
    fn poll_writable(&self, cx: &mut Context) -> Poll<()>;
    /// This end's, and the other's.
    fn addresses(&self) -> (SocketAddr, SocketAddr);
}

thread_local! {
    static INSTALLED: Cell<Option<&'static dyn Machine>> = const { Cell::new(None) };
}

pub fn install(machine: Option<&'static dyn Machine>) {
    INSTALLED.set(machine);
}

#[inline]
pub(crate) fn simulated() -> Option<&'static dyn Machine> {
    INSTALLED.get()
}

/// Always false outside the simulator. See [`Machine::disables`].
#[inline]
pub fn disables(guard: &str) -> bool {
    simulated().is_some_and(|machine| machine.disables(guard))
}

//! The process as a whole: its signals, its end, and its source of chance.

use std::future::poll_fn;
use std::io;
use std::task::Poll;

use tokio::signal::unix::{self, SignalKind};

use crate::machine::simulated;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Terminate,
    Interrupt,
}

pub struct Signals(Vec<(unix::Signal, Signal)>);

impl Signals {
    pub fn catch() -> io::Result<Signals> {
        Ok(Signals(match simulated() {
            Some(_) => Vec::new(),
            None => vec![
                (unix::signal(SignalKind::terminate())?, Signal::Terminate),
                (unix::signal(SignalKind::interrupt())?, Signal::Interrupt),
            ],
        }))
    }

    pub async fn next(&mut self) -> Signal {
        poll_fn(|cx| {
            if let Some(machine) = simulated() {
                return machine.poll_signal(cx);
            }
            let mut streams = self.0.iter_mut();
            let caught = streams
                .find_map(|(stream, signal)| stream.poll_recv(cx).is_ready().then_some(*signal));
            caught.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }
}

pub fn exit() -> ! {
    match simulated() {
        Some(machine) => machine.exit(),
        None => std::process::exit(0),
    }
}

/// Unguessable bytes, for ids and passwords.
pub fn fill_random(bytes: &mut [u8]) {
    match simulated() {
        Some(machine) => machine.fill_random(bytes),
        None => getrandom::fill(bytes).expect("the system gives random numbers"),
    }
}

/// In a simulator many nodes share one allocator, so it says what each is to believe.
#[inline]
pub fn simulated_memory() -> Option<usize> {
    simulated().map(|machine| machine.memory_used())
}

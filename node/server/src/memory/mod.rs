//! The state of eviction, expiry and defragmentation, which work in slices.

pub mod defrag;

use std::time::Duration;

use slotwise_commands::{Census, Evictor, Expirer};
use slotwise_host::Instant;

use self::defrag::Defrag;
use crate::system::alarm::Alarm;

/// How long one stretch of work may hold up the clients.
pub const SLICE: Duration = Duration::from_micros(500);

#[derive(Default)]
pub struct Memory {
    pub evictor: Evictor,
    pub expirer: Expirer,
    pub census: Census,
    pub defrag: Defrag,
    pub expiry_suspended: bool,
    /// Rung for the next step, while there is more to do than the ticks would get through.
    pub alarm: Alarm,
    /// What is in use when there are no keys.
    pub at_start: usize,
    pub peak: usize,
}

impl Memory {
    pub fn follow_up(&self) {
        self.alarm.ring_by(Instant::now() + Duration::from_millis(1));
    }
}

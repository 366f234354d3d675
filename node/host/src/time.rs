//! The clock, and waiting for it.

use std::future::poll_fn;
use std::ops::{Add, Sub};
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, SystemTime};

use crate::machine::simulated;

/// A reading of a clock that never goes back.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(std::time::Instant);

impl Instant {
    #[inline]
    pub fn now() -> Instant {
        simulated().map_or_else(|| Instant(std::time::Instant::now()), |machine| machine.now())
    }

    #[inline]
    pub fn elapsed(self) -> Duration {
        Instant::now() - self
    }

    pub fn checked_add(self, span: Duration) -> Option<Instant> {
        self.0.checked_add(span).map(Instant)
    }
}

impl Add<Duration> for Instant {
    type Output = Instant;

    fn add(self, span: Duration) -> Instant {
        Instant(self.0 + span)
    }
}

/// Zero if the other is the later one.
impl Sub for Instant {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Instant) -> Duration {
        self.0 - earlier.0
    }
}

#[inline]
pub fn unix_time() -> Duration {
    let real = || SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    simulated().map_or_else(real, |machine| machine.unix_time())
}

#[inline]
pub fn unix_millis() -> i64 {
    unix_time().as_millis() as i64
}

pub fn unix_seconds() -> i64 {
    unix_time().as_secs() as i64
}

pub async fn sleep_until(time: Instant) {
    let Some(machine) = simulated() else { return tokio::time::sleep_until(time.0.into()).await };
    let mut is_set = false;
    poll_fn(|cx| {
        if machine.now() >= time {
            return Poll::Ready(());
        }
        if !std::mem::replace(&mut is_set, true) {
            machine.wake_at(time, cx.waker());
        }
        Poll::Pending
    })
    .await
}

pub async fn sleep(span: Duration) {
    match Instant::now().checked_add(span) {
        Some(time) => sleep_until(time).await,
        None => std::future::pending().await,
    }
}

/// Gives `None` if the work takes longer. Work that is ready at the deadline still counts.
pub async fn timeout<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let (mut work, mut deadline) = (pin!(work), pin!(sleep(limit)));
    poll_fn(|cx| match work.as_mut().poll(cx) {
        Poll::Ready(outcome) => Poll::Ready(Some(outcome)),
        Poll::Pending => deadline.as_mut().poll(cx).map(|()| None),
    })
    .await
}

/// Ticks at once, and then a period after each tick.
pub struct Ticker {
    period: Duration,
    next: crate::machine::Work,
}

impl Ticker {
    pub fn new(period: Duration) -> Ticker {
        Ticker { period, next: Box::pin(async {}) }
    }

    /// Loses nothing if it is cancelled.
    pub async fn tick(&mut self) {
        self.next.as_mut().await;
        self.next = Box::pin(sleep_until(Instant::now() + self.period));
    }
}

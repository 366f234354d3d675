//! A deadline that a part sets and a driver waits for, so that the part needs no task.

use std::cell::Cell;
use std::rc::Rc;

use slotwise_host::{Instant, time};
use tokio::sync::Notify;

/// Clones share one deadline.
#[derive(Clone, Default)]
pub struct Alarm(Rc<(Cell<Option<Instant>>, Notify)>);

impl Alarm {
    /// An earlier deadline stands, so whoever is woken must set the next one again.
    pub fn ring_by(&self, deadline: Instant) {
        let (set, changed) = &*self.0;
        if set.get().is_none_or(|set| deadline < set) {
            set.set(Some(deadline));
            changed.notify_one();
        }
    }

    /// Waits for the deadline, and clears it.
    pub async fn rung(&self) {
        let (set, changed) = &*self.0;
        loop {
            match set.get() {
                None => changed.notified().await,
                Some(deadline) if deadline <= Instant::now() => return set.set(None),
                Some(deadline) => tokio::select! {
                    biased;
                    () = changed.notified() => {}
                    () = time::sleep_until(deadline) => {}
                },
            }
        }
    }
}

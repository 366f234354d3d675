//! Tasks that take their turn with the node later.

use std::time::Duration;

use slotwise_host::task::Task;

use crate::node::{Node, Shared};

pub fn after(shared: Shared, delay: Duration, act: impl FnOnce(&mut Node) + 'static) -> Task {
    Task::spawn(async move {
        slotwise_host::time::sleep(delay).await;
        shared.with(act);
    })
}

/// Waits for something rare that nothing announces.
pub async fn until(shared: Shared, condition: impl Fn(&mut Node) -> bool) {
    while !shared.with(&condition) {
        slotwise_host::time::sleep(Duration::from_millis(2)).await;
    }
}

//! The task of FAILOVER, which waits for a replica to catch up and then swaps roles with it.

use std::time::Duration;

use slotwise_host::task::Task;
use slotwise_host::time;

use crate::execution::roles;
use crate::node::Shared;
use crate::replication::failover::{self, Address, Failover};

/// With `force`, the target takes over after the timeout even if it is behind.
pub fn start(
    shared: Shared,
    target: Option<Address>,
    timeout: Option<Duration>,
    force: bool,
) -> Task {
    Task::spawn(async move {
        let level = super::until(shared, |node| {
            failover::caught_up(&node.replication, &node.history, target.as_ref()).is_some()
        });
        let _ = time::timeout(timeout.unwrap_or(Duration::MAX), level).await;
        shared.with(|node| {
            match failover::caught_up(&node.replication, &node.history, target.as_ref())
                .or(target.filter(|_| force))
            {
                Some(successor) => {
                    node.replication.failover = Some(Failover::InProgress);
                    roles::set_primary(node, Some(successor));
                }
                None => roles::abort_failover(node, "no replica caught up in time"),
            }
        });
    })
}

//! Waits until the replicas have a CLUSTER SETSLOT.

use std::time::Duration;

use slotwise_bus::Command;
use slotwise_host::time;

use crate::cluster;
use crate::execution::effects;
use crate::node::Shared;

/// `deferred` is carried out once they have confirmed the stream up to `offset`. A replica that is
/// too slow for that will still get the command, so it cannot be taken back.
pub async fn replicate(
    shared: Shared,
    offset: u64,
    timeout: Duration,
    deferred: Option<Command>,
) -> Result<(), String> {
    let confirmed = super::until(shared, |node| node.replication.followers_have(offset));
    let _ = time::timeout(timeout, confirmed).await;
    let Some(command) = deferred else { return Ok(()) };
    // A claim must not cross a handover.
    super::until(shared, |node| !node.pause.is_handing_over()).await;
    shared.with(|node| {
        let outcome = cluster::apply(&node.store, cluster::side(&node.cluster), command);
        effects::catch_up(node);
        outcome
    })
}

//! FAILOVER, outside a cluster: pause writes, let a replica catch up, and swap roles with it.

use slotwise_commands::{Outcome, fail};
use slotwise_host::task::Task;

use super::Replication;
use crate::history::History;

pub enum Failover {
    WaitingForSync(#[expect(dead_code, reason = "dropping it ends the wait")] Task),
    /// This node has become a replica, and its PSYNC will tell the other to take over.
    InProgress,
}

pub type Address = (String, u16);

pub fn caught_up(
    replication: &Replication,
    history: &History,
    target: Option<&Address>,
) -> Option<Address> {
    let ready = replication
        .replicas
        .iter()
        .filter(|replica| replica.is_online() && replica.acked >= history.offset());
    ready
        .map(|replica| (replica.handshake.ip.clone(), replica.handshake.port))
        .find(|address| target.is_none_or(|target| target == address))
}

pub fn check(replication: &Replication, target: Option<&Address>, forces_blindly: bool) -> Outcome {
    let replicas = &replication.replicas;
    let named = target.map(|(ip, port)| {
        replicas
            .iter()
            .find(|replica| replica.handshake.ip == *ip && replica.handshake.port == *port)
    });
    fail(match named {
        _ if replication.failover.is_some() => "ERR FAILOVER already in progress.",
        _ if replication.is_replica() => "ERR FAILOVER is not valid when server is a replica.",
        _ if replicas.is_empty() => "ERR FAILOVER requires connected replicas.",
        _ if forces_blindly => {
            "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "ERR FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "ERR FAILOVER target replica is not online.",
        _ => return Ok(()),
    })
}

pub fn is_handing_over(replication: &Replication) -> bool {
    matches!(replication.failover, Some(Failover::InProgress))
}

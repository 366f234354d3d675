//! FAILOVER, outside a cluster: pause writes, let a replica catch up, and swap roles with it.

use super::command::set_primary;
use crate::clients::pause::{self, Reason, Scope};
use crate::prelude::*;
use crate::system::task::until;

pub enum Failover {
    WaitingForSync(#[expect(dead_code, reason = "dropping it ends the wait")] Task),
    /// This node has become a replica, and its PSYNC will tell the other to take over.
    InProgress,
}

type Address = (String, u16);

fn caught_up(node: &Node, target: Option<&Address>) -> Option<Address> {
    let ready = node
        .replication
        .replicas
        .iter()
        .filter(|replica| replica.is_online() && replica.acked >= node.replication.offset());
    ready
        .map(|replica| (replica.handshake.ip.clone(), replica.handshake.port))
        .find(|address| target.is_none_or(|target| target == address))
}

pub fn command(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    if node.cluster.is_some() {
        return fail(
            "ERR FAILOVER not allowed in cluster mode. Use CLUSTER FAILOVER command instead.",
        );
    }
    reply.ok();
    let (mut options, mut target, mut timeout, mut force) =
        (Options::new(&args[1..]), None, None, false);
    while let Some(word) = options.keyword() {
        match &*word {
            "abort" if args.len() == 2 && node.replication.failover.is_none() => {
                return fail("ERR No failover in progress.");
            }
            "abort" if args.len() == 2 => {
                abort(node, "it was aborted");
                return Ok(());
            }
            "to" if target.is_none() => {
                target = Some((text(options.value()?).into_owned(), options.int()? as u16))
            }
            "timeout" if timeout.is_none() => {
                timeout = Some(Duration::from_millis(arguments::at_least(
                    options.value()?,
                    1,
                    "ERR FAILOVER timeout must be greater than 0",
                )? as u64));
            }
            "force" if !force => force = true,
            _ => return Err(Stop::SYNTAX),
        }
    }
    check(node, target.as_ref(), force && (timeout.is_none() || target.is_none()))?;
    node.replication.ask_for_acks(node.pause.holds_writes());
    pause::begin(node, Reason::Failover, Scope::Writes, None);
    let shared = node.shared;
    node.replication.failover = Some(Failover::WaitingForSync(Task::spawn(async move {
        let _ = slotwise_host::time::timeout(
            timeout.unwrap_or(Duration::MAX),
            until(shared, |node| caught_up(node, target.as_ref()).is_some()),
        )
        .await;
        shared.with(|node| match caught_up(node, target.as_ref()).or(target.filter(|_| force)) {
            Some(successor) => {
                node.replication.failover = Some(Failover::InProgress);
                set_primary(node, Some(successor));
            }
            None => abort(node, "no replica caught up in time"),
        });
    })));
    Ok(())
}

fn check(node: &Node, target: Option<&Address>, forces_blindly: bool) -> Outcome {
    let replicas = &node.replication.replicas;
    let named = target.map(|(ip, port)| {
        replicas
            .iter()
            .find(|replica| replica.handshake.ip == *ip && replica.handshake.port == *port)
    });
    fail(match named {
        _ if node.replication.failover.is_some() => "ERR FAILOVER already in progress.",
        _ if node.replication.is_replica() => "ERR FAILOVER is not valid when server is a replica.",
        _ if replicas.is_empty() => "ERR FAILOVER requires connected replicas.",
        _ if forces_blindly => {
            "ERR FAILOVER with force option requires both a timeout and target HOST and IP."
        }
        Some(None) => "ERR FAILOVER target HOST and PORT is not a replica.",
        Some(Some(replica)) if !replica.is_online() => "ERR FAILOVER target replica is not online.",
        _ => return Ok(()),
    })
}

pub fn is_handing_over(node: &Node) -> bool {
    matches!(node.replication.failover, Some(Failover::InProgress))
}

pub fn abort(node: &mut Node, reason: &str) {
    warn!("The failover has ended without a change: {reason}");
    if is_handing_over(node) {
        set_primary(node, None);
    }
    end(node);
}

pub fn end(node: &mut Node) {
    node.replication.failover = None;
    pause::end(node, Reason::Failover);
}

/// The replica's half, on `PSYNC id offset FAILOVER`.
pub fn take_over(node: &mut Node, id: &[u8]) -> Outcome {
    if !node.replication.is_replica() || node.cluster.is_some() {
        return fail("ERR PSYNC FAILOVER can't be sent to a master.");
    }
    if id != node.replication.id.as_bytes() {
        return fail("ERR PSYNC FAILOVER replid must match my replid.");
    }
    set_primary(node, None);
    Ok(())
}

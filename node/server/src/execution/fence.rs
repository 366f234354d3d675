//! A primary that may have been replaced changes nothing and acknowledges nothing.
//!
//! The bus grants a lease. The data thread holds it against its own clock, before it runs a batch
//! and again before it replies, since it may have stood still in between.

use slotwise_bus::Routing;
use slotwise_commands::{Flags, Outcome, fail};
use slotwise_host::Instant;

use super::effects::report_to_bus;
use super::{replies, waits};
use crate::node::Node;
use crate::pause::{Reason, Scope};
use crate::table::Command;

/// Whether the lease holds now.
#[inline]
pub fn is_open(node: &mut Node, now: Instant) -> bool {
    let Some(cluster) = &node.cluster else { return true };
    if node.replication.take_attendance(now) {
        report_to_bus(node);
    }
    let attendance = &node.replication.attendance;
    cluster.lease.holds(now, attendance.attached, attendance.detachments)
}

/// Pauses writes for as long as it does not. The bus's effects must have been carried out.
#[inline]
pub fn review(node: &mut Node, now: Instant) {
    if node.persistence.has_started && is_open(node, now) == node.pause.is_fenced() {
        toggle(node);
    }
}

#[cold]
fn toggle(node: &mut Node) {
    if node.pause.is_fenced() {
        waits::end_pause(node, Reason::Fence);
    } else {
        node.pause.begin(Reason::Fence, Scope::Writes, None);
    }
}

/// Whether a command that the routing has let through must wait while the node is fenced.
pub fn holds(routing: &Routing, command: &Command, flags: Flags) -> Outcome<bool> {
    if routing.is_ok() {
        let writes = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
        return Ok(writes && command.spec.group != "pubsub" || replies::shows_data(command));
    }
    // A cluster that is down is taken apart by emptying its nodes and resetting them.
    let dismantles =
        matches!(command.spec.name, "flushall" | "flushdb") && routing.may_feed_replicas();
    if flags.contains(Flags::WRITE) && !dismantles {
        return fail("CLUSTERDOWN The cluster is down");
    }
    Ok(false)
}

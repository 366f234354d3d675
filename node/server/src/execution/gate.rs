//! Whether a command may run now. The guards come in Redis's order, so that its error wins here too.

use slotwise_keyspace::Key;
use slotwise_settings::Access;

use super::Command;
use crate::clients::{Client, Role};
use crate::prelude::*;
use crate::{acl, cluster, memory, persistence, replication, scripting};

pub enum Verdict {
    Run,
    Queue,
    /// Until [`crate::clients::Clients::release`].
    Hold,
}

pub const OUT_OF_MEMORY: Stop =
    Stop::fixed("OOM command not allowed when used memory > 'maxmemory'.");

#[inline]
pub fn check(
    node: &mut Node,
    handle: Handle,
    command: &'static Command,
    args: Args,
    key: Option<Key>,
) -> Outcome<Verdict> {
    if !command.spec.accepts(args.len()) {
        return Err(Stop::arity(command.spec.name));
    }
    if !command.is(Flags::NO_AUTH) {
        if acl::needs_login(node, handle) {
            return fail("NOAUTH Authentication required.");
        }
        acl::authorize(node, handle, command, args)?;
    }
    let client = &node.clients[handle];
    let queues = client.transaction.is_some() && !command.is(Flags::UNQUEUED);
    if queues && command.is(Flags::NO_MULTI) {
        return fail("ERR Command not allowed inside a transaction");
    }
    if client.role == Role::Replica {
        return if command.spec.keys.is_empty() && !command.is(Flags::WRITE) {
            Ok(Verdict::Run)
        } else {
            fail("ERR Replica can't interact with the keyspace")
        };
    }
    let flags = effective_flags(node, client, command, args);
    let loading = node.persistence.loading.is_some() && !flags.contains(Flags::LOADING);
    if !loading {
        cluster::route(node, handle, command, args, key)?;
    }
    if node.settings.maxmemory > 0
        && !memory::make_room(node)
        && (queues || flags.contains(Flags::DENYOOM))
    {
        return Err(OUT_OF_MEMORY);
    }
    if flags.contains(Flags::WRITE) {
        check_writable(node)?;
    }
    let client = &node.clients[handle];
    if client.subscribed
        && !command.is(Flags::SUBSCRIBED)
        && client.protocol() == slotwise_resp::Protocol::Resp2
    {
        let name = command.spec.name;
        return fail(format!(
            "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
        ));
    }
    if !flags.contains(Flags::STALE) {
        replication::check_fresh(node)?;
    }
    if loading {
        return fail("LOADING Redis is loading the dataset in memory");
    }
    if node.depth > 0 && !command.is(Flags::ALLOW_BUSY) {
        return Err(scripting::busy(node));
    }
    let writes = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
    if node.pause.holds_all()
        || (node.pause.is_handing_over() && !command.spec.keys.is_empty())
        || (writes && (node.pause.holds_writes() || is_congested(node, flags)))
        || (writes && cluster::moves::holds(node, handle, command, args))
    {
        return Ok(Verdict::Hold);
    }
    Ok(if queues { Verdict::Queue } else { Verdict::Run })
}

/// EXEC stands for its commands, and a script for what it declares.
#[inline]
fn effective_flags(node: &Node, client: &Client, command: &Command, args: Args) -> Flags {
    match &client.transaction {
        Some(transaction) if command.spec.name == "exec" => transaction.flags(),
        _ => flags_of(node, command, args),
    }
}

#[inline]
pub fn flags_of(node: &Node, command: &Command, args: Args) -> Flags {
    if command.is(Flags::NO_MANDATORY_KEYS) {
        scripting::flags(node, command, args)
    } else {
        command.spec.flags
    }
}

#[inline]
pub fn check_writable(node: &Node) -> Outcome {
    persistence::check_disk(node)?;
    replication::check_writable(node)
}

/// Whether something that consumes changes has fallen so far behind that they must wait for it.
#[inline]
fn is_congested(node: &Node, flags: Flags) -> bool {
    let publishes = flags.contains(Flags::PUBSUB)
        && node.cluster.as_ref().is_some_and(|cluster| cluster.bus.congested());
    publishes || persistence::is_congested(node) || node.replication.is_congested()
}

pub fn permits(access: Access, client: &Client) -> bool {
    access == Access::Yes || (access == Access::Local && client.peer.is_local)
}

//! Whether a command may run now. The guards come in Redis's order, so that its error wins here too.

use slotwise_commands::{Args, Flags, Outcome, Stop, fail};
use slotwise_keyspace::Key;
use slotwise_settings::{Access, Settings};

use super::{eviction, fence, replies};
use crate::clients::{Client, Handle, Role};
use crate::cluster::{self, ClusterSide, route};
use crate::node::Node;
use crate::pause::Pause;
use crate::persistence::aof::Aof;
use crate::persistence::saver::Saver;
use crate::replication::{self, Replication};
use crate::scripting::{self, Scripting};
use crate::table::Command;
use crate::{access, moves, persistence};

pub const OUT_OF_MEMORY: Stop =
    Stop::fixed("OOM command not allowed when used memory > 'maxmemory'.");

pub enum Verdict {
    Run,
    Queue,
    /// Until [`crate::clients::Clients::release`].
    Hold,
}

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
        if access::needs_login(&node.acl, &node.clients[handle]) {
            return fail("NOAUTH Authentication required.");
        }
        authorize(node, handle, command, args)?;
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
    let flags = effective_flags(&node.scripting, client, command, args);
    let loading = node.persistence.loading.is_some() && !flags.contains(Flags::LOADING);
    if !loading {
        route(node, handle, command, args, key)?;
    }
    if node.settings.maxmemory > 0
        && !eviction::make_room(node)
        && (queues || flags.contains(Flags::DENYOOM))
    {
        return Err(OUT_OF_MEMORY);
    }
    if flags.contains(Flags::WRITE) {
        check_writable(
            &node.replication,
            &node.persistence.aof,
            &node.persistence.saver,
            &node.settings,
        )?;
    } else {
        replies::check_read(&mut node.persistence.aof, &node.settings, node.table, command, args)?;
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
        replication::check_fresh(&node.replication, &node.settings)?;
    }
    if loading {
        return fail("LOADING Redis is loading the dataset in memory");
    }
    if node.depth > 0 && !command.is(Flags::ALLOW_BUSY) {
        return Err(scripting::busy(&node.scripting));
    }
    let writes = flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE);
    if (node.pause.holds_writes() && is_paused(&node.pause, &node.cluster, command, flags)?)
        || (writes && is_congested(node, flags))
        || (writes && moves::holds(&node.moves, &node.clients[handle], command, args))
    {
        return Ok(Verdict::Hold);
    }
    Ok(if queues { Verdict::Queue } else { Verdict::Run })
}

#[cold]
fn is_paused(
    pause: &Pause,
    cluster: &Option<ClusterSide>,
    command: &Command,
    flags: Flags,
) -> Outcome<bool> {
    Ok(pause.holds_all()
        || (pause.is_handing_over() && !command.spec.keys.is_empty())
        || (pause.is_deliberate() && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE))
        || (pause.is_fenced() && fence::holds(&cluster::side(cluster).routing, command, flags)?))
}

/// EXEC stands for its commands, and a script for what it declares.
#[inline]
fn effective_flags(scripting: &Scripting, client: &Client, command: &Command, args: Args) -> Flags {
    match &client.transaction {
        Some(transaction) if command.spec.name == "exec" => transaction.flags(),
        _ => scripting::flags_of(scripting, command, args),
    }
}

#[inline]
pub fn check_writable(
    replication: &Replication,
    aof: &Aof,
    saver: &Saver,
    settings: &Settings,
) -> Outcome {
    persistence::check_disk(aof, saver, settings)?;
    replication::check_writable(replication, settings)
}

/// Whether something that consumes changes has fallen so far behind that they must wait for it.
#[inline]
fn is_congested(node: &Node, flags: Flags) -> bool {
    let publishes = flags.contains(Flags::PUBSUB)
        && node.cluster.as_ref().is_some_and(|cluster| cluster.bus.congested());
    publishes
        || persistence::is_congested(&node.persistence, &node.store)
        || node.replication.is_congested()
}

pub fn permits(access: Access, client: &Client) -> bool {
    access == Access::Yes || (access == Access::Local && client.peer.is_local)
}

#[inline]
pub fn authorize(node: &mut Node, client: Handle, command: &Command, args: Args) -> Outcome {
    authorize_in(
        node,
        client,
        command,
        args,
        if node.clients[client].transaction.is_some() { "multi" } else { "toplevel" },
    )
}

#[inline]
pub fn authorize_in(
    node: &mut Node,
    client: Handle,
    command: &Command,
    args: Args,
    context: &'static str,
) -> Outcome {
    let verdict = node.clients[client].user.borrow().check(command, args);
    match verdict {
        Err(denial) if node.clients[client].role != Role::Source => {
            Err(access::deny(&mut node.door(), client, command, denial, context))
        }
        _ => Ok(()),
    }
}

/// `key` is the command's only key, if that is known already.
#[inline]
pub fn route(
    node: &Node,
    client: Handle,
    command: &Command,
    args: Args,
    key: Option<Key>,
) -> Outcome {
    let Some(cluster) = &node.cluster else { return Ok(()) };
    route::check(
        &cluster.routing,
        &node.clients[client],
        command,
        args,
        key,
        &node.store,
        &node.scripting,
    )
}

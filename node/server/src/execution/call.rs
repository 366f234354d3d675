//! Runs one command that has passed the gate, and keeps the books on it.

use slotwise_commands::{Args, Block, Expiry, Flags, Stop};
use slotwise_host::{Instant, time};
use slotwise_keyspace::Key;
use slotwise_resp::Reply;

use super::consequences;
use crate::clients::{Handle, Role};
use crate::node::Node;
use crate::stats::{monitor, slowlog};
use crate::table::{Command, Run};
use crate::{observers, tracking};

/// `now` is when the command starts, and is moved to when it ends: one reading of the clock serves
/// two commands. Returns the block that the command asks for, if any.
#[inline]
pub fn call(
    node: &mut Node,
    handle: Handle,
    command: &'static Command,
    args: Args,
    key: Option<Key>,
    reply: &mut Reply,
    now: &mut Instant,
) -> Option<Box<Block>> {
    let (client, start) = (&node.clients[handle], reply.bytes().len());
    (node.store.selected, node.store.touches) = (client.database, !client.no_touch);
    node.store.expiry = if client.role == Role::Source {
        Expiry::Ignore
    } else {
        consequences::own_expiry(&node.replication, &node.pause)
    };
    if command.is(Flags::MOVABLEKEYS) {
        node.store.reads_any_key =
            client.role == Role::Source || client.user.borrow().reads_any_key(command, args);
    }
    let outcome = match command.run {
        Run::Data(handler) => node.store.run(handler, args, key, reply),
        Run::Server(index) => node.handlers[index](node, handle, args, reply),
    };
    let started = std::mem::replace(now, Instant::now());
    let duration = *now - started;
    node.stats.ran(command, duration);
    if duration >= node.stats.noteworthy {
        slowlog::note(
            &mut node.stats,
            &node.settings,
            node.store.now(),
            &node.clients[handle],
            command,
            args,
            duration,
        );
        if node.depth == 0 {
            node.store.set_time(time::unix_millis());
        }
    }
    if !node.clients.monitors.is_empty() && !command.is(Flags::ADMIN | Flags::SKIP_MONITOR) {
        monitor::feed(&node.scripting, &mut node.clients, &node.settings, handle, command, args);
    }
    if !node.store.journal.events.is_empty() {
        observers::announce(
            &mut node.observers,
            &mut node.clients,
            &mut node.store,
            &node.settings,
            Some(handle),
        );
    }
    if node.observers.tracking.clients() > 0
        && command.is(Flags::READONLY)
        && !command.is(Flags::NO_MANDATORY_KEYS)
    {
        tracking::remember(&mut node.observers.tracking, &node.clients, handle, command, args);
    }
    let stop = outcome.err()?;
    reply.truncate(start);
    match stop {
        Stop::Block(block) => return Some(block),
        Stop::Error(error) => {
            node.stats.failed(Some(command), &error);
            reply.error(&*error);
        }
    }
    None
}

/// Runs a command of a transaction or a script, where nothing blocks.
pub fn run_nested(
    node: &mut Node,
    client: Handle,
    command: &'static Command,
    args: Args,
    reply: &mut Reply,
) {
    if let Some(block) = call(node, client, command, args, None, reply, &mut Instant::now()) {
        (block.instead)(reply);
    }
}

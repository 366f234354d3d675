//! Runs one command that has passed the gate, and keeps the books on it.

use slotwise_commands::{Block, Expiry};
use slotwise_keyspace::Key;

use super::{Command, Run, consequences};
use crate::admin::{monitor, slowlog};
use crate::clients::{Role, tracking};
use crate::prelude::*;
use crate::system::clock;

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
    node.store.expiry =
        if client.role == Role::Source { Expiry::Ignore } else { consequences::own_expiry(node) };
    if command.is(Flags::MOVABLEKEYS) {
        node.store.reads_any_key =
            client.role == Role::Source || client.user.borrow().reads_any_key(command, args);
    }
    let outcome = match command.run {
        Run::Data(handler) => node.store.run(handler, args, key, reply),
        Run::Server(handler) => handler(node, handle, args, reply),
    };
    let started = std::mem::replace(now, Instant::now());
    let duration = *now - started;
    node.stats.ran(command, duration);
    if duration >= node.stats.noteworthy {
        slowlog::note(node, handle, command, args, duration);
        if node.depth == 0 {
            node.store.set_time(clock::unix_millis());
        }
    }
    if !node.clients.monitors.is_empty() && !command.is(Flags::ADMIN | Flags::SKIP_MONITOR) {
        monitor::feed(node, handle, command, args);
    }
    if !node.store.journal.events.is_empty() {
        consequences::announce(node, Some(handle));
    }
    if node.tracking.clients() > 0
        && command.is(Flags::READONLY)
        && !command.is(Flags::NO_MANDATORY_KEYS)
    {
        tracking::remember(node, handle, command, args);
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

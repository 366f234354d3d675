//! MULTI, EXEC and WATCH.

use super::{Command, borrowed, consequences, gate, run_nested};
use crate::acl;
use crate::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("multi", 1, "noscript loading stale fast allow_busy unqueued @transaction", "", "Starts a transaction.", multi),
    Row("exec", 1, "noscript loading stale skip_slowlog unqueued @transaction", "", "Runs the transaction.", exec),
    Row("discard", 1, "noscript loading stale fast allow_busy unqueued @transaction", "", "Drops the transaction.", discard),
    Row("watch", -2, "noscript loading stale fast allow_busy unqueued @transaction", "1..-1 RO", "Makes the next transaction fail if these keys change.", watch),
    Row("unwatch", 1, "noscript loading stale fast allow_busy @transaction", "", "Stops watching keys.", unwatch),
];

#[derive(Default)]
pub struct Transaction {
    pub commands: Vec<(&'static Command, Vec<Vec<u8>>)>,
    pub bytes: usize,
    /// Whether a command could not be queued.
    pub refused: bool,
    any_has: Flags,
    any_lacks: Flags,
}

impl Transaction {
    /// A demand of any command is a demand of all, and a permission needs every one.
    pub fn flags(&self) -> Flags {
        let permissions = Flags::LOADING | Flags::STALE;
        (self.any_has - permissions) | (permissions - self.any_lacks)
    }
}

pub fn queue(node: &mut Node, client: Handle, command: &'static Command, args: Args) {
    let flags = gate::flags_of(node, command, args);
    let transaction = node.clients[client].transaction.get_or_insert_default();
    transaction.any_has |= flags;
    transaction.any_lacks |= !flags;
    transaction.bytes +=
        args.iter().map(|argument| argument.len() + size_of::<Vec<u8>>()).sum::<usize>();
    transaction.commands.push((command, args.iter().map(|argument| argument.to_vec()).collect()));
}

pub fn abandon(node: &mut Node, client: Handle) {
    node.clients[client].transaction = None;
    node.watches.forget(client);
}

fn multi(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    if node.clients[client].transaction.is_some() {
        return fail("ERR MULTI calls can not be nested");
    }
    node.clients[client].transaction = Some(Transaction::default());
    reply.ok();
    Ok(())
}

fn exec(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    let transaction =
        node.clients[client].transaction.take().ok_or(Stop::fixed("ERR EXEC without MULTI"))?;
    let watcher = node.watches.forget(client);
    if transaction.refused {
        return fail("EXECABORT Transaction discarded because of previous errors.");
    }
    if watcher.has_seen_a_change(&node.store) {
        reply.null_array();
        return Ok(());
    }
    reply.array(transaction.commands.len());
    node.depth += 1;
    for (command, args) in &transaction.commands {
        let args = borrowed(args);
        match acl::authorize_in(node, client, command, &args, "multi") {
            Err(Stop::Error(denial)) => {
                let reason = denial.trim_start_matches("NOPERM ");
                reply.error(format!("NOPERM ACLs rules changed between the moment the transaction was accumulated and the EXEC call. This command is no longer allowed for the following reason: {reason}"));
            }
            _ => run_nested(node, client, command, &args, reply),
        }
    }
    node.depth -= 1;
    Ok(())
}

fn discard(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    node.clients[client].transaction.as_ref().ok_or(Stop::fixed("ERR DISCARD without MULTI"))?;
    abandon(node, client);
    reply.ok();
    Ok(())
}

fn watch(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    if node.clients[client].transaction.is_some() {
        return fail("ERR WATCH inside MULTI is not allowed");
    }
    for key in &args[1..] {
        // Removing a key that has expired already is no change to wait for, so it comes first.
        if node.depth == 0 {
            node.store.peek(key);
            consequences::announce(node, None);
        }
        let place = (node.store.selected, key.to_vec());
        let is_alive = node.store.alive(place.0, key).is_some();
        node.watches.add(client, place, is_alive);
    }
    node.store.journal.observed = true;
    reply.ok();
    Ok(())
}

fn unwatch(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    node.watches.forget(client);
    reply.ok();
    Ok(())
}

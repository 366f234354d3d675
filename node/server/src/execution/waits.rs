//! Ends the waits of clients: when a key is ready, when their time is up, or when a pause is over.

use slotwise_host::Instant;
use slotwise_resp::Reply;

use super::consequences::settle;
use super::{batch, moves};
use crate::blocked::finish_wait;
use crate::clients::modes::Awaited;
use crate::clients::{Closing, Handle};
use crate::node::Node;
use crate::pause::Reason;
use crate::replication::acks;
use crate::table::{DatabaseKey, borrowed};

pub fn serve_ready(node: &mut Node) {
    while !node.pause.holds_writes()
        && let Some(place) = node.observers.blocked.pop_ready()
    {
        let mut next_turn = 0;
        while let Some((turn, client)) = node.observers.blocked.in_line(&place, next_turn) {
            next_turn = turn + 1;
            retry(node, client, &place);
        }
    }
}

fn retry(node: &mut Node, client: Handle, (database, key): &DatabaseKey) {
    let Some(Awaited::Keys { block, command, args, .. }) =
        node.clients[client].wait.as_ref().map(|wait| &wait.awaited)
    else {
        return;
    };
    let kind = node.store.alive(*database, key).map(|entry| entry.kind());
    if (kind != Some(block.kind) && !block.needs_keys)
        || node.clients[client].closing != Closing::No
    {
        return;
    }
    let (command, args, mut answer) =
        (*command, args.clone(), Reply::new(node.clients[client].protocol()));
    let earlier = node.clients[client].inbox().bytes().len();
    if batch::retry(node, client, command, &borrowed(&args), &mut answer) {
        // Invalidations that the command itself causes follow its reply.
        let caused = node.clients[client].inbox().bytes_mut().split_off(earlier);
        finish_wait(
            &mut node.observers.blocked,
            &mut node.clients,
            &node.settings,
            client,
            |reply| reply.raw(answer.bytes()),
        );
        node.clients[client].inbox().raw(&caused);
    }
}

pub fn time_out(node: &mut Node, client: Handle) {
    let mut answer = Reply::new(node.clients[client].protocol());
    match node.clients[client].wait.as_ref().map(|wait| &wait.awaited) {
        Some(Awaited::Acks(acks)) => {
            acks::answer(&node.replication, &node.persistence.aof, acks, &mut answer)
        }
        _ => answer.null_array(),
    }
    finish_wait(&mut node.observers.blocked, &mut node.clients, &node.settings, client, |reply| {
        reply.raw(answer.bytes())
    });
}

pub fn end_pause(node: &mut Node, reason: Reason) {
    node.pause.lift(reason);
    node.clients.release();
    if node.cluster.is_some() && node.persistence.has_started && node.depth == 0 {
        moves::review(node);
    }
    settle(node);
}

pub fn time_out_overdue(node: &mut Node) {
    let now = Instant::now();
    while let Some(client) = node.observers.blocked.pop_overdue(now) {
        time_out(node, client);
    }
}

pub fn end_lapsed_pauses(node: &mut Node) {
    while let Some(reason) = node.pause.lapsed(Instant::now()) {
        end_pause(node, reason);
    }
}

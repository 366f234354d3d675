//! Acknowledgements from replicas and from the disk, and the clients that wait for them.

use super::Replication;
use crate::clients::{self, Awaited};
use crate::prelude::*;

pub struct AckWait {
    offset: u64,
    aof_position: u64,
    replicas: i64,
    /// For WAITAOF: whether this node's own AOF must have synced.
    local: Option<bool>,
}

impl AckWait {
    fn counts(&self, node: &Node) -> (bool, i64) {
        let online = node.replication.replicas.iter().filter(|replica| replica.is_online());
        let copies = match self.local {
            Some(_) => online.filter(|replica| replica.acked_durably > self.offset).count(),
            None => node.replication.copies_of(self.offset),
        };
        (node.persistence.aof.has_synced(self.aof_position), copies as i64)
    }

    fn is_met(&self, node: &Node) -> bool {
        let (local, replicas) = self.counts(node);
        replicas >= self.replicas && (local || self.local != Some(true))
    }

    pub fn answer(&self, node: &Node, reply: &mut Reply) {
        let (local, replicas) = self.counts(node);
        if self.local.is_some() {
            reply.array(2);
            reply.int(local.into());
        }
        reply.int(replicas);
    }
}

impl Replication {
    /// The request is part of the stream, so it cannot be made while the offset must stand still.
    pub fn ask_for_acks(&mut self, paused: bool) {
        if !paused
            && !self.is_replica()
            && !self.replicas.is_empty()
            && self.asked_at != self.offset()
        {
            self.append(b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n");
            self.asked_at = self.offset();
        }
    }

    pub fn replicas_have_caught_up(&self) -> bool {
        let counted = self
            .replicas
            .iter()
            .filter(|replica| replica.is_online() && replica.handshake.acknowledges);
        self.is_replica() || counted.into_iter().all(|replica| replica.acked >= self.offset())
    }

    /// How many replicas have confirmed the stream up to an offset.
    pub fn copies_of(&self, offset: u64) -> usize {
        self.replicas
            .iter()
            .filter(|replica| replica.is_online() && replica.acked >= offset)
            .count()
    }

    pub fn stop_waiting(&mut self, client: Handle) {
        self.waiting.retain(|&waiting| waiting != client);
    }
}

/// `REPLCONF ACK offset [FACK offset]`.
pub fn received(node: &mut Node, client: Handle, pairs: &[[&[u8]; 2]]) -> Outcome {
    let number = |name: &str| {
        pairs
            .iter()
            .find(|[option, _]| &*keyword(option) == name)
            .and_then(|[_, value]| text(value).parse::<u64>().ok())
    };
    let end = node.replication.offset();
    if let Some(replica) =
        node.replication.replicas.iter_mut().find(|replica| replica.client == client)
    {
        replica.acknowledge(
            number("ack").unwrap_or(0),
            number("fack").map_or(0, |offset| offset.saturating_add(1)),
            end,
        );
    }
    answer_waiting(node);
    Ok(())
}

pub fn aof_advanced(node: &mut Node) {
    node.replication.upstream.iter().for_each(|upstream| upstream.ack_wanted.notify_one());
    answer_waiting(node);
}

fn answer_waiting(node: &mut Node) {
    for client in node.replication.waiting.clone() {
        if matches!(node.clients[client].wait.as_ref().map(|wait| &wait.awaited), Some(Awaited::Acks(acks)) if acks.is_met(node))
        {
            clients::time_out(node, client);
        }
    }
}

fn begin(
    node: &mut Node,
    client: Handle,
    args: Args,
    local: Option<bool>,
    reply: &mut Reply,
) -> Outcome {
    let (offset, aof_position) = node.clients[client].written;
    let acks = AckWait { offset, aof_position, replicas: int(args[0])?, local };
    let timeout = arguments::timeout_millis(args[1], node.store.now())?;
    if node.depth > 0 || acks.is_met(node) {
        acks.answer(node, reply);
    } else {
        node.replication.waiting.push(client);
        node.replication.ask_for_acks(node.pause.holds_writes());
        clients::wait(node, client, Awaited::Acks(acks), timeout);
    }
    Ok(())
}

pub fn wait(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    if node.replication.is_replica() {
        return fail(
            "ERR WAIT cannot be used with replica instances. Please also note that if a replica is configured to be writable (which is not the default) writes to replicas are just local and are not propagated.",
        );
    }
    begin(node, client, &args[1..], None, reply)
}

pub fn waitaof(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let local = arguments::int_in(args[1], 0..=1)? == 1;
    arguments::count(args[2])?;
    if node.replication.is_replica() {
        return fail(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and are not propagated.",
        );
    }
    if local && !node.settings.appendonly {
        return fail("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
    }
    begin(node, client, &args[2..], Some(local), reply)
}

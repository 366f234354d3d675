//! Acknowledgements from replicas and from the disk, and the clients that wait for them.

use slotwise_bus::NodeId;
use slotwise_commands::arguments::{self, int, keyword, text};
use slotwise_commands::{Args, Outcome, fail};
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use super::Replication;
use super::feed::Replica;
use crate::blocked::{self, Blocked, finish_wait};
use crate::clients::modes::{AckWait, Awaited, Wait};
use crate::clients::{Clients, Handle};
use crate::history::{ASK_FOR_ACKS, History};
use crate::persistence::aof::Aof;

/// Those who acknowledge, and those who wait for them.
pub struct Acks<'a> {
    pub replication: &'a mut Replication,
    pub history: &'a mut History,
    pub aof: &'a Aof,
    pub blocked: &'a mut Blocked,
    pub clients: &'a mut Clients,
    pub settings: &'a Settings,
}

fn counts(replication: &Replication, aof: &Aof, wait: &AckWait) -> (bool, i64) {
    let online = replication.replicas.iter().filter(|replica| replica.is_online());
    let copies = match wait.local {
        Some(_) => online.filter(|replica| replica.acked_durably > wait.offset).count(),
        None => replication.copies_of(wait.offset),
    };
    (aof.has_synced(wait.aof_position), copies as i64)
}

fn is_met(replication: &Replication, aof: &Aof, wait: &AckWait) -> bool {
    let (local, replicas) = counts(replication, aof, wait);
    replicas >= wait.replicas && (local || wait.local != Some(true))
}

pub fn answer(replication: &Replication, aof: &Aof, wait: &AckWait, reply: &mut Reply) {
    let (local, replicas) = counts(replication, aof, wait);
    if wait.local.is_some() {
        reply.array(2);
        reply.int(local.into());
    }
    reply.int(replicas);
}

impl Replication {
    /// The request is part of the stream, so it cannot be made while the offset must stand still.
    pub fn ask_for_acks(&mut self, history: &mut History, paused: bool) {
        if !paused
            && !self.is_replica()
            && !self.replicas.is_empty()
            && self.asked_at != history.offset()
        {
            self.append(history, ASK_FOR_ACKS);
            self.asked_at = history.offset();
        }
    }

    pub fn replicas_have_caught_up(&self, history: &History) -> bool {
        let mut counted = self
            .replicas
            .iter()
            .filter(|replica| replica.handshake.acknowledges && !replica.handshake.snapshot_only);
        self.is_replica() || counted.all(|replica| replica.has_confirmed(history.offset()))
    }

    /// The members of the cluster that have confirmed every write of this primary.
    pub fn full_copies(&self, history: &History) -> Vec<NodeId> {
        let is_full =
            |replica: &&Replica| replica.has_acked && history.is_covered_by(replica.acked);
        self.replicas.iter().filter(is_full).filter_map(|replica| replica.handshake.node).collect()
    }

    /// Whether every replica that follows the stream has confirmed it up to an offset.
    pub fn followers_have(&self, offset: u64) -> bool {
        let follows = |replica: &&Replica| replica.is_online() && replica.handshake.acknowledges;
        self.replicas.iter().filter(follows).all(|replica| replica.has_confirmed(offset))
    }

    /// Whether a node of commit 3fd6dcf follows the stream.
    pub fn has_older_follower(&self) -> bool {
        self.replicas.iter().any(|it| it.handshake.interleaves && !it.handshake.knows_terms)
    }

    pub fn has_mirror(&self) -> bool {
        self.replicas.iter().any(|replica| replica.handshake.mirrors_slots)
    }

    /// How many replicas have confirmed the stream up to an offset.
    pub fn copies_of(&self, offset: u64) -> usize {
        self.replicas
            .iter()
            .filter(|replica| replica.is_online() && replica.has_confirmed(offset))
            .count()
    }
}

/// `REPLCONF ACK offset [FACK offset]`.
pub fn received(acks: &mut Acks, client: Handle, pairs: &[[&[u8]; 2]]) -> Outcome {
    let number = |name: &str| {
        pairs
            .iter()
            .find(|[option, _]| &*keyword(option) == name)
            .and_then(|[_, value]| text(value).parse::<u64>().ok())
    };
    let end = acks.history.offset();
    if let Some(replica) =
        acks.replication.replicas.iter_mut().find(|replica| replica.client == client)
    {
        replica.acknowledge(
            number("ack").unwrap_or(0),
            number("fack").map_or(0, |offset| offset.saturating_add(1)),
            end,
        );
        acks.replication.attendance.note_ack(replica);
    }
    answer_waiting(acks);
    Ok(())
}

pub fn aof_advanced(acks: &mut Acks) {
    acks.replication.want_ack();
    answer_waiting(acks);
}

fn answer_waiting(acks: &mut Acks) {
    for client in acks.blocked.for_acks() {
        if let Some(Wait { awaited: Awaited::Acks(wait), .. }) = &acks.clients[client].wait
            && is_met(acks.replication, acks.aof, wait)
        {
            let mut counted = Reply::new(acks.clients[client].protocol());
            answer(acks.replication, acks.aof, wait, &mut counted);
            finish_wait(acks.blocked, acks.clients, acks.settings, client, |reply| {
                reply.raw(counted.bytes())
            });
        }
    }
}

/// The circumstances in which a client asks to wait.
#[derive(Clone, Copy)]
pub struct Moment {
    pub now: i64,
    /// In a transaction or a script, nothing waits.
    pub is_nested: bool,
    pub is_paused: bool,
}

fn begin(
    acks: &mut Acks,
    client: Handle,
    args: Args,
    local: Option<bool>,
    reply: &mut Reply,
    moment: Moment,
) -> Outcome {
    let (offset, aof_position) = acks.clients[client].written;
    let wait = AckWait { offset, aof_position, replicas: int(args[0])?, local };
    let timeout = arguments::timeout_millis(args[1], moment.now)?;
    if moment.is_nested || is_met(acks.replication, acks.aof, &wait) {
        answer(acks.replication, acks.aof, &wait, reply);
    } else {
        acks.replication.ask_for_acks(acks.history, moment.is_paused);
        blocked::wait(acks.blocked, acks.clients, client, Awaited::Acks(wait), timeout);
    }
    Ok(())
}

pub fn wait(
    acks: &mut Acks,
    client: Handle,
    args: Args,
    reply: &mut Reply,
    moment: Moment,
) -> Outcome {
    if acks.replication.is_replica() {
        return fail(
            "ERR WAIT cannot be used with replica instances. Please also note that if a replica is configured to be writable (which is not the default) writes to replicas are just local and are not propagated.",
        );
    }
    begin(acks, client, &args[1..], None, reply, moment)
}

pub fn waitaof(
    acks: &mut Acks,
    client: Handle,
    args: Args,
    reply: &mut Reply,
    moment: Moment,
) -> Outcome {
    let local = arguments::int_in(args[1], 0..=1)? == 1;
    arguments::count(args[2])?;
    if acks.replication.is_replica() {
        return fail(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are just local and are not propagated.",
        );
    }
    if local && !acks.settings.appendonly {
        return fail("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
    }
    begin(acks, client, &args[2..], Some(local), reply, moment)
}

//! How a replica introduces itself, and whether it gets the stream or a snapshot first.

use slotwise_bus::NodeId;
use slotwise_commands::arguments::{self, int, keyword, text};
use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_resp::Reply;
use slotwise_settings::Settings;
use tracing::info;

use super::acks::{self, Acks};
use super::feed::{Replica, Stage};
use super::{Replication, offer};
use crate::clients::{Client, Clients, Handle, Role, printable};
use crate::history::History;
use crate::stats::Stats;

/// Stock servers ignore capabilities that they do not know.
pub const CAN_INTERLEAVE: &str = "slotwise-interleave";
pub const KNOWS_TERMS: &str = "slotwise-terms";
pub const NODE_PREFIX: &str = "slotwise-node=";
pub const IDENTITY_PREFIX: &str = "slotwise-cluster=";

pub fn replconf(acks: &mut Acks, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Stop::SYNTAX) };
    for [option, value] in pairs {
        let handshake = &mut acks.clients[client].handshake;
        match (&*keyword(option), &*text(value)) {
            ("ack", _) => return acks::received(acks, client, pairs),
            ("getack", _) => {
                acks.replication.want_ack();
                return Ok(());
            }
            ("listening-port", _) => handshake.port = arguments::int_in(value, 0..=65535)? as u16,
            ("ip-address", _) => handshake.ip = printable(value, "An address")?,
            ("rdb-only", flag) => handshake.snapshot_only = flag == "1",
            ("capa", "eof") => handshake.takes_marks = true,
            ("capa", "psync2") => handshake.takes_new_ids = true,
            ("capa", CAN_INTERLEAVE) => handshake.interleaves = true,
            ("capa", KNOWS_TERMS) => handshake.knows_terms = true,
            ("capa", other) if let Some(id) = other.strip_prefix(NODE_PREFIX) => {
                handshake.node = NodeId::parse(id.as_bytes());
            }
            ("capa", other) => other
                .strip_prefix(IDENTITY_PREFIX)
                .into_iter()
                .for_each(|identity| handshake.identity = identity.into()),
            ("version", version) => {
                let major = version.split('.').next().and_then(|major| major.parse::<u32>().ok());
                handshake.mirrors_slots = major >= Some(8);
            }
            // Valkey's replicas introduce themselves with this, and complain if it is refused.
            ("set-cluster-node-id", _) => {}
            _ => return fail(format!("ERR Unrecognized REPLCONF option: {}", text(option))),
        }
    }
    // Our own replicas learn from this answer whose node they have reached.
    let asks_identity =
        pairs.iter().any(|[_, value]| value.starts_with(IDENTITY_PREFIX.as_bytes()));
    reply.simple(if asks_identity {
        format!("OK {IDENTITY_PREFIX}{}", acks.settings.cluster_identity)
    } else {
        "OK".into()
    });
    Ok(())
}

pub fn check_identity(settings: &Settings, client: &Client) -> Outcome {
    let (theirs, ours) = (&client.handshake.identity, &settings.cluster_identity);
    if !theirs.is_empty() && !ours.is_empty() && theirs != ours {
        return fail("ERR this node belongs to another cluster");
    }
    Ok(())
}

/// `may_feed` is false while the cluster suspects that this node has lost its data.
pub fn check_ready(replication: &Replication, may_feed: bool) -> Outcome {
    if replication.failover.is_some() {
        return fail("NOMASTERLINK Can't SYNC while failing over");
    }
    if replication.is_replica() && !replication.link_is_up() {
        return fail("NOMASTERLINK Can't SYNC while not connected with my master");
    }
    if !may_feed {
        return fail(
            "NOMASTERLINK This primary has restarted without its data, and waits for a replica to take over",
        );
    }
    Ok(())
}

/// Makes a client a replica, which goes on from the backlog if it can.
pub fn attach(
    replication: &mut Replication,
    history: &mut History,
    stats: &mut Stats,
    clients: &mut Clients,
    settings: &Settings,
    client: Handle,
    args: Args,
) -> Outcome {
    let mut handshake = clients[client].handshake.clone();
    let wanted = args
        .get(2)
        .map(|next| int(next))
        .transpose()?
        .and_then(|next| u64::try_from(next).ok()?.checked_sub(1))
        .filter(|_| !handshake.snapshot_only);
    handshake.acknowledges = args.len() > 1;
    if handshake.ip.is_empty() {
        handshake.ip.clone_from(&clients[client].peer.ip);
    }
    let replica =
        if let Some(offset) = wanted.filter(|&offset| history.can_continue(args[1], offset)) {
            stats.counts.partial_syncs += 1;
            let answer = offer::stream(history, &handshake);
            clients[client].deliver(settings, |reply| reply.simple(answer));
            Replica::new(client, handshake, Stage::Online, offset)
        } else {
            stats.counts.full_syncs += 1;
            stats.counts.refused_partial_syncs += u64::from(wanted.is_some());
            let shared = wanted.and_then(|_| history.shares(args[1]));
            Replica::new(client, handshake, Stage::Queued { announces: args.len() > 1, shared }, 0)
        };
    info!(
        "The replica {} has asked for {} sync",
        replica.name(),
        if replica.is_online() { "a partial" } else { "a full" }
    );
    // A node has one link, so any other that it seems to have is dead.
    let is_same = |other: &Replica| {
        other.handshake.node.is_some() && other.handshake.node == replica.handshake.node
    };
    for dead in replication.replicas.extract_if(.., |other| is_same(other)) {
        clients[dead.client].close();
        replication.attendance.note_departure(&dead);
    }
    clients[client].role = Role::Replica;
    replication.replicas.push(replica);
    Ok(())
}

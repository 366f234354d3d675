//! The commands by which replicas attach, and by which roles change.

use super::feed::{Replica, Stage};
use super::{Backlog, acks, failover, follow, promote, status};
use crate::admin::config;
use crate::clients::Role;
use crate::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("replicaof", 3, "admin noscript stale no_async_loading", "", "Follows a primary, or with NO ONE becomes one.", replicaof),
    Row("slaveof", 3, "admin noscript stale no_async_loading", "", "The old name of REPLICAOF.", replicaof),
    Row("role", 1, "noscript loading stale fast @admin @dangerous", "", "Returns this node's role and offset.", status::role),
    Row("failover", -1, "admin noscript stale", "", "Swaps roles with a replica, without losing a write.", failover::command),
    Row("wait", 3, "@connection !request_policy:all_shards !response_policy:agg_min", "", "Waits until replicas have this connection's writes.", acks::wait),
    Row("waitaof", 4, "@connection !request_policy:all_shards !response_policy:agg_min", "", "Waits until this connection's writes are synced to disk.", acks::waitaof),
    Row("replconf", -1, "admin noscript loading stale allow_busy", "", "Used between a replica and its primary.", replconf),
    Row("psync", -3, "admin noscript no_async_loading no_multi", "", "Asks for the replication stream from an offset.", psync),
    Row("sync", 1, "admin noscript no_async_loading no_multi", "", "Asks for a snapshot and the stream after it.", psync),
];

/// Stock servers ignore capabilities that they do not know.
pub const CAN_INTERLEAVE: &str = "slotwise-interleave";
pub const IDENTITY_PREFIX: &str = "slotwise-cluster=";

/// What a replica has said about itself.
#[derive(Clone, Default)]
pub struct Handshake {
    pub ip: String,
    pub port: u16,
    pub takes_marks: bool,
    pub takes_new_ids: bool,
    pub interleaves: bool,
    pub snapshot_only: bool,
    pub acknowledges: bool,
    identity: String,
}

fn replconf(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Stop::SYNTAX) };
    for [option, value] in pairs {
        let handshake = &mut node.clients[client].handshake;
        match (&*keyword(option), &*text(value)) {
            ("ack", _) => return acks::received(node, client, pairs),
            ("getack", _) => {
                node.replication
                    .upstream
                    .iter()
                    .for_each(|upstream| upstream.ack_wanted.notify_one());
                return Ok(());
            }
            ("listening-port", _) => handshake.port = arguments::int_in(value, 0..=65535)? as u16,
            ("ip-address", _) => {
                handshake.ip = crate::clients::greeting::printable(value, "An address")?
            }
            ("rdb-only", flag) => handshake.snapshot_only = flag == "1",
            ("capa", "eof") => handshake.takes_marks = true,
            ("capa", "psync2") => handshake.takes_new_ids = true,
            ("capa", CAN_INTERLEAVE) => handshake.interleaves = true,
            ("capa", other) => other
                .strip_prefix(IDENTITY_PREFIX)
                .into_iter()
                .for_each(|identity| handshake.identity = identity.into()),
            // Valkey's replicas introduce themselves with these, and complain if they are refused.
            ("version" | "set-cluster-node-id", _) => {}
            _ => return fail(format!("ERR Unrecognized REPLCONF option: {}", text(option))),
        }
    }
    // Our own replicas learn from this answer whose node they have reached.
    let asks_identity =
        pairs.iter().any(|[_, value]| value.starts_with(IDENTITY_PREFIX.as_bytes()));
    reply.simple(if asks_identity {
        format!("OK {IDENTITY_PREFIX}{}", node.settings.cluster_identity)
    } else {
        "OK".into()
    });
    Ok(())
}

fn psync(node: &mut Node, client: Handle, args: Args, _: &mut Reply) -> Outcome {
    if node.clients[client].role != Role::Normal {
        return Ok(());
    }
    let (mut handshake, ours) =
        (node.clients[client].handshake.clone(), &node.settings.cluster_identity);
    if !handshake.identity.is_empty() && !ours.is_empty() && handshake.identity != *ours {
        return fail("ERR this node belongs to another cluster");
    }
    if args.get(3).is_some_and(|word| &*keyword(word) == "failover") {
        failover::take_over(node, args[1])?;
    }
    if node.replication.failover.is_some() {
        return fail("NOMASTERLINK Can't SYNC while failing over");
    }
    if node.replication.is_replica() && !node.replication.link_is_up() {
        return fail("NOMASTERLINK Can't SYNC while not connected with my master");
    }
    if node.cluster.as_ref().is_some_and(|cluster| !cluster.routing.may_feed_replicas()) {
        return fail(
            "NOMASTERLINK This primary has restarted without its data, and waits for a replica to take over",
        );
    }
    let wanted = args
        .get(2)
        .map(|next| int(next))
        .transpose()?
        .and_then(|next| u64::try_from(next).ok()?.checked_sub(1))
        .filter(|_| !handshake.snapshot_only);
    handshake.acknowledges = args.len() > 1;
    if handshake.ip.is_empty() {
        handshake.ip.clone_from(&node.clients[client].peer.ip);
    }
    let replica = if let Some(offset) = wanted.filter(|&offset| can_continue(node, args[1], offset))
    {
        node.stats.counts.partial_syncs += 1;
        let answer = if handshake.takes_new_ids {
            format!("CONTINUE {}", node.replication.id)
        } else {
            "CONTINUE".into()
        };
        node.clients[client].deliver(&node.settings, |reply| reply.simple(answer));
        Replica::new(client, handshake, Stage::Online, offset)
    } else {
        node.stats.counts.full_syncs += 1;
        node.stats.counts.refused_partial_syncs += u64::from(wanted.is_some());
        Replica::new(client, handshake, Stage::Queued { announces: args.len() > 1 }, 0)
    };
    info!(
        "The replica {} has asked for {} sync",
        replica.name(),
        if replica.is_online() { "a partial" } else { "a full" }
    );
    node.clients[client].role = Role::Replica;
    node.replication.replicas.push(replica);
    Ok(())
}

fn can_continue(node: &Node, id: &[u8], offset: u64) -> bool {
    let replication = &node.replication;
    let shares_past = replication
        .previous
        .as_ref()
        .is_some_and(|(previous, left_at)| previous.as_bytes() == id && offset <= *left_at);
    let is_kept = |backlog: &Backlog| (backlog.start()..=backlog.end()).contains(&offset);
    (replication.id.as_bytes() == id || shares_past)
        && replication.backlog.as_ref().is_some_and(is_kept)
}

/// Changes role outside a cluster, and keeps the setting in step for CONFIG REWRITE.
pub fn set_primary(node: &mut Node, primary: Option<(String, u16)>) {
    config::install(
        node,
        slotwise_settings::Settings { replicaof: primary.clone(), ..(*node.settings).clone() },
    );
    match primary {
        Some((host, port)) => follow(node, host, port, false),
        None => promote(node),
    }
}

fn replicaof(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    if node.cluster.is_some() {
        return fail("ERR REPLICAOF not allowed in cluster mode.");
    }
    if node.replication.failover.is_some() {
        return fail("ERR REPLICAOF not allowed while failing over.");
    }
    let primary = match (&*keyword(args[1]), &*keyword(args[2])) {
        ("no", "one") => None,
        _ => Some((
            text(args[1]).into_owned(),
            text(args[2]).parse().or(fail("ERR Invalid master port"))?,
        )),
    };
    if primary.is_some() && primary == node.settings.replicaof {
        reply.simple("OK Already connected to specified master");
    } else {
        set_primary(node, primary);
        reply.ok();
    }
    Ok(())
}

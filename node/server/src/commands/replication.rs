//! The commands of replication.

use slotwise_commands::Row;

use crate::admin::replication;
use crate::node::ServerHandler;
use crate::pause::Pause;
use crate::replication::acks::{self, Moment};
use crate::replication::{psync, status};

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("replicaof", 3, "admin noscript stale no_async_loading", "", "Follows a primary, or with NO ONE becomes one.", replication::replicaof),
    Row("slaveof", 3, "admin noscript stale no_async_loading", "", "The old name of REPLICAOF.", replication::replicaof),
    Row("role", 1, "noscript loading stale fast @admin @dangerous", "", "Returns this node's role and offset.", |node, _, _, reply| status::role(&node.replication, &node.history, reply)),
    Row("failover", -1, "admin noscript stale", "", "Swaps roles with a replica, without losing a write.", replication::failover),
    Row("wait", 3, "@connection !request_policy:all_shards !response_policy:agg_min", "", "Waits until replicas have this connection's writes.", |node, client, args, reply| { let moment = moment(&node.pause, node.store.now(), node.depth); acks::wait(&mut node.acks(), client, args, reply, moment) }),
    Row("waitaof", 4, "@connection !request_policy:all_shards !response_policy:agg_min", "", "Waits until this connection's writes are synced to disk.", |node, client, args, reply| { let moment = moment(&node.pause, node.store.now(), node.depth); acks::waitaof(&mut node.acks(), client, args, reply, moment) }),
    Row("replconf", -1, "admin noscript loading stale allow_busy", "", "Used between a replica and its primary.", |node, client, args, reply| psync::replconf(&mut node.acks(), client, args, reply)),
    Row("psync", -3, "admin noscript no_async_loading no_multi", "", "Asks for the replication stream from an offset.", replication::psync),
    Row("sync", 1, "admin noscript no_async_loading no_multi", "", "Asks for a snapshot and the stream after it.", replication::psync),
];

fn moment(pause: &Pause, now: i64, depth: usize) -> Moment {
    Moment { now, is_nested: depth > 0, is_paused: pause.holds_writes() }
}

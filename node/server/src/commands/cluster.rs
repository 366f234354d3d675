//! The cluster commands. The bus answers all but those about keys and connections.

use slotwise_commands::arguments::int;
use slotwise_commands::{Args, Outcome, Row, Stop, Store};
use slotwise_resp::Reply;
use slotwise_slot::Slot;

use super::{migrate, slot_stats};
use crate::admin::moves;
use crate::clients::{Client, Handle};
use crate::cluster;
use crate::execution::effects;
use crate::moves::command;
use crate::node::{Node, ServerHandler};

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("asking", 1, "fast @connection", "", "Lets the next command use a slot that is being imported.", |node, client, _, reply| cluster::enabled(&node.cluster).map(|()| node.clients[client].asking = true).map(|()| reply.ok())),
    Row("readonly", 1, "loading stale fast @connection", "", "Lets this connection read from a replica.", |node, client, _, reply| cluster::enabled(&node.cluster).and_then(|()| set_readonly(&mut node.clients[client], reply, true))),
    Row("readwrite", 1, "loading stale fast @connection", "", "Undoes READONLY.", |node, client, _, reply| cluster::enabled(&node.cluster).and_then(|()| set_readonly(&mut node.clients[client], reply, false))),
    Row("migrate", -6, "write @keyspace @dangerous !nondeterministic_output", "3 RW access delete; KEYS@-2..-1 RW access delete incomplete", "Moves keys to another server.", |node, _, args, reply| migrate::migrate(&mut node.migrations, &mut node.store, &node.tls, &node.settings, args, reply)),
    Row("cluster|keyslot", 3, "loading stale", "", "Returns the slot of a key.", |node, _, args, reply| cluster::enabled(&node.cluster).and_then(|()| keyslot(args, reply))),
    Row("cluster|countkeysinslot", 3, "stale", "", "Counts this node's keys in a slot.", |node, _, args, reply| cluster::enabled(&node.cluster).and_then(|()| count_keys(&node.store, args, reply))),
    Row("cluster|getkeysinslot", 4, "stale !nondeterministic_output", "", "Lists this node's keys in a slot.", |node, _, args, reply| cluster::enabled(&node.cluster).and_then(|()| get_keys(&node.store, args, reply))),
    Row("cluster|slot-stats", -4, "stale !nondeterministic_output !request_policy:all_shards", "", "Returns the keys and bytes of this shard's slots.", |node, _, args, reply| cluster::enabled(&node.cluster).and_then(|()| slot_stats::slot_stats(&node.memory, &node.store, cluster::side(&node.cluster), args, reply))),
    Row("cluster|migrateslots", -4, "admin noscript stale no_async_loading", "", "Moves slots to other nodes, atomically.", moves::migrateslots),
    Row("cluster|getslotmigrations", 2, "admin stale no_async_loading !nondeterministic_output", "", "Lists the present and recent atomic moves.", |node, _, _, reply| cluster::enabled(&node.cluster).and_then(|()| command::getslotmigrations(&node.moves, reply))),
    Row("cluster|cancelslotmigrations", 2, "admin stale no_async_loading", "", "Stops this node's moves to other nodes.", |node, _, _, reply| cluster::enabled(&node.cluster).and_then(|()| command::cancelslotmigrations(&mut node.moves, reply))),
    Row("cluster|importslots", -3, "write denyoom admin noscript no_async_loading", "", "Used between the two ends of an atomic move.", moves::importslots),
    Row("cluster|endimport", -4, "admin noscript stale no_async_loading", "", "Used between the two ends of an atomic move.", moves::endimport),
    Row("cluster|help", 2, "loading stale", "", "Lists the subcommands.", ask_bus),
    Row("cluster|info", 2, "loading stale !nondeterministic_output", "", "Reports the state of the cluster.", ask_bus),
    Row("cluster|myid", 2, "loading stale", "", "Returns this node's id.", ask_bus),
    Row("cluster|myshardid", 2, "loading stale !nondeterministic_output", "", "Returns the id of this node's shard.", ask_bus),
    Row("cluster|nodes", 2, "loading stale !nondeterministic_output", "", "Lists the nodes, one to a line.", ask_bus),
    Row("cluster|slots", 2, "loading stale !nondeterministic_output", "", "Lists the ranges of slots with their nodes.", ask_bus),
    Row("cluster|shards", 2, "loading stale !nondeterministic_output", "", "Lists the shards with their slots and nodes.", ask_bus),
    Row("cluster|links", 2, "loading stale !nondeterministic_output", "", "Lists this node's connections on the bus.", ask_bus),
    Row("cluster|replicas", 3, "admin loading stale !nondeterministic_output", "", "Lists the replicas of a primary.", ask_bus),
    Row("cluster|slaves", 3, "admin loading stale !nondeterministic_output", "", "The old name of CLUSTER REPLICAS.", ask_bus),
    Row("cluster|count-failure-reports", 3, "admin loading stale !nondeterministic_output", "", "Counts the primaries that suspect a node.", ask_bus),
    Row("cluster|meet", -4, "admin stale no_async_loading", "", "Joins another node's cluster with this one.", ask_bus),
    Row("cluster|forget", 3, "admin stale no_async_loading", "", "Removes a node from the cluster.", ask_bus),
    Row("cluster|replicate", 3, "admin stale no_async_loading", "", "Makes this node a replica.", ask_bus),
    Row("cluster|failover", -2, "admin stale no_async_loading", "", "Makes this replica the primary of its shard.", ask_bus),
    Row("cluster|addslots", -3, "admin stale no_async_loading", "", "Takes slots that have no owner.", ask_bus),
    Row("cluster|addslotsrange", -4, "admin stale no_async_loading", "", "Takes ranges of slots that have no owner.", ask_bus),
    Row("cluster|delslots", -3, "admin stale no_async_loading", "", "Forgets who owns slots.", ask_bus),
    Row("cluster|delslotsrange", -4, "admin stale no_async_loading", "", "Forgets who owns ranges of slots.", ask_bus),
    Row("cluster|flushslots", 2, "admin stale no_async_loading", "", "Gives up all of this node's slots.", ask_bus),
    Row("cluster|setslot", -4, "admin stale no_async_loading may_replicate", "", "Opens or closes the move of a slot.", moves::setslot),
    Row("cluster|bumpepoch", 2, "admin stale no_async_loading !nondeterministic_output", "", "Takes the highest config epoch without a vote.", ask_bus),
    Row("cluster|set-config-epoch", 3, "admin stale no_async_loading", "", "Gives a new node its config epoch.", ask_bus),
    Row("cluster|saveconfig", 2, "admin stale no_async_loading", "", "Writes the cluster configuration to disk.", ask_bus),
    Row("cluster|reset", -2, "admin noscript stale", "", "Leaves the cluster.", ask_bus),
];

fn set_readonly(client: &mut Client, reply: &mut Reply, readonly: bool) -> Outcome {
    client.readonly = readonly;
    reply.ok();
    Ok(())
}

fn ask_bus(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    cluster::enabled(&node.cluster)?;
    cluster::query(
        &node.store,
        cluster::side(&node.cluster),
        node.clients[client].peer.tls,
        args,
        reply,
    );
    if node.depth == 0 {
        effects::catch_up(node);
    }
    Ok(())
}

fn keyslot(args: Args, reply: &mut Reply) -> Outcome {
    reply.count(Slot::of(args[2]).index());
    Ok(())
}

fn count_keys(store: &Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.count(
        store.database().slot_len(Slot::new(int(args[2])?).ok_or(Stop::fixed("ERR Invalid slot"))?),
    );
    Ok(())
}

fn get_keys(store: &Store, args: Args, reply: &mut Reply) -> Outcome {
    let (slot, count) = Slot::new(int(args[2])?)
        .zip(int(args[3])?.try_into().ok())
        .ok_or(Stop::fixed("ERR Invalid slot or number of keys"))?;
    reply.bulks(
        store
            .database()
            .slot_entries(slot)
            .take(count)
            .map(|entry| entry.key())
            .collect::<Vec<_>>(),
    );
    Ok(())
}

//! The cluster commands. The bus answers all but those about keys and connections.

use slotwise_bus::SlotData;
use slotwise_keyspace::Database;
use slotwise_slot::Slot;

use super::moves;
use crate::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("asking", 1, "fast @connection", "", "Lets the next command use a slot that is being imported.", |node, client, _, reply| enabled(node).map(|()| node.clients[client].asking = true).map(|()| reply.ok())),
    Row("readonly", 1, "loading stale fast @connection", "", "Lets this connection read from a replica.", |node, client, _, reply| set_readonly(node, client, reply, true)),
    Row("readwrite", 1, "loading stale fast @connection", "", "Undoes READONLY.", |node, client, _, reply| set_readonly(node, client, reply, false)),
    Row("migrate", -6, "write @keyspace @dangerous !nondeterministic_output", "3 RW access delete; KEYS@-2..-1 RW access delete incomplete", "Moves keys to another server.", super::migrate::migrate),
    Row("cluster|keyslot", 3, "loading stale", "", "Returns the slot of a key.", keyslot),
    Row("cluster|countkeysinslot", 3, "stale", "", "Counts this node's keys in a slot.", count_keys),
    Row("cluster|getkeysinslot", 4, "stale !nondeterministic_output", "", "Lists this node's keys in a slot.", get_keys),
    Row("cluster|slot-stats", -4, "stale !nondeterministic_output !request_policy:all_shards", "", "Returns the keys and bytes of this shard's slots.", super::slot_stats::slot_stats),
    Row("cluster|migrateslots", -4, "admin noscript stale no_async_loading", "", "Moves slots to other nodes, atomically.", moves::command::migrateslots),
    Row("cluster|getslotmigrations", 2, "admin stale no_async_loading !nondeterministic_output", "", "Lists the present and recent atomic moves.", moves::command::getslotmigrations),
    Row("cluster|cancelslotmigrations", 2, "admin stale no_async_loading", "", "Stops this node's moves to other nodes.", moves::command::cancelslotmigrations),
    Row("cluster|importslots", -3, "write denyoom admin noscript no_async_loading", "", "Used between the two ends of an atomic move.", moves::import::importslots),
    Row("cluster|endimport", -4, "admin noscript stale no_async_loading", "", "Used between the two ends of an atomic move.", moves::import::endimport),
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
    Row("cluster|setslot", -4, "admin stale no_async_loading", "", "Opens or closes the move of a slot.", ask_bus),
    Row("cluster|bumpepoch", 2, "admin stale no_async_loading !nondeterministic_output", "", "Takes the highest config epoch without a vote.", ask_bus),
    Row("cluster|set-config-epoch", 3, "admin stale no_async_loading", "", "Gives a new node its config epoch.", ask_bus),
    Row("cluster|saveconfig", 2, "admin stale no_async_loading", "", "Writes the cluster configuration to disk.", ask_bus),
    Row("cluster|reset", -2, "admin noscript stale", "", "Leaves the cluster.", ask_bus),
];

const DISABLED: Stop = Stop::fixed("ERR This instance has cluster support disabled");

pub fn enabled(node: &Node) -> Outcome {
    node.cluster.as_ref().map(drop).ok_or(DISABLED)
}

fn set_readonly(node: &mut Node, client: Handle, reply: &mut Reply, readonly: bool) -> Outcome {
    enabled(node)?;
    node.clients[client].readonly = readonly;
    reply.ok();
    Ok(())
}

struct Keys<'a>(&'a Database);

impl SlotData for Keys<'_> {
    fn keys_in_slot(&self, slot: Slot) -> usize {
        self.0.slot_len(slot)
    }

    fn total_keys(&self) -> usize {
        self.0.len()
    }
}

fn ask_bus(node: &mut Node, client: Handle, args: Args, reply: &mut Reply) -> Outcome {
    query_for(node, node.clients[client].peer.tls, args, reply)?;
    if node.depth == 0 {
        super::catch_up(node);
    }
    Ok(())
}

/// Answers as it would a client that connects as the bus does.
pub fn query(node: &mut Node, args: Args, reply: &mut Reply) -> Outcome {
    query_for(node, node.settings.tls_cluster, args, reply)
}

fn query_for(node: &Node, tls: bool, args: Args, reply: &mut Reply) -> Outcome {
    node.cluster.as_ref().ok_or(DISABLED)?.bus.command(
        args,
        tls,
        &Keys(node.store.database()),
        reply,
    );
    Ok(())
}

/// Changes this node's view on the data side's own account.
pub fn execute(node: &Node, command: slotwise_bus::Command) -> Outcome {
    let outcome = super::bus(node).execute(command, &Keys(node.store.database()));
    outcome.map_err(|error| Stop::error(format!("ERR {error}")))
}

pub fn slot_range(first: &[u8], last: &[u8]) -> Outcome<impl Iterator<Item = Slot> + use<>> {
    let slot = |number| {
        int(number).ok().and_then(Slot::new).ok_or(Stop::fixed("ERR Invalid or out of range slot"))
    };
    let (first, last) = (slot(first)?, slot(last)?);
    if first > last {
        return fail(format!(
            "ERR Start slot number {first} is greater than end slot number {last}."
        ));
    }
    Ok((first.number()..=last.number()).filter_map(Slot::new))
}

fn keyslot(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    enabled(node).map(|()| reply.count(Slot::of(args[2]).index()))
}

fn count_keys(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    enabled(node)?;
    reply.count(
        node.store
            .database()
            .slot_len(Slot::new(int(args[2])?).ok_or(Stop::fixed("ERR Invalid slot"))?),
    );
    Ok(())
}

fn get_keys(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    enabled(node)?;
    let (slot, count) = Slot::new(int(args[2])?)
        .zip(int(args[3])?.try_into().ok())
        .ok_or(Stop::fixed("ERR Invalid slot or number of keys"))?;
    reply.bulks(
        node.store
            .database()
            .slot_entries(slot)
            .take(count)
            .map(|entry| entry.key())
            .collect::<Vec<_>>(),
    );
    Ok(())
}

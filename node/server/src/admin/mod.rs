//! Commands that look at the server or steer it.

pub mod commands;
pub mod config;
mod databases;
mod debug;
mod digest;
mod info;
mod memory;
pub mod metrics;
pub mod moves;
pub mod persistence;
pub mod replication;
mod shutdown;

use slotwise_commands::{Outcome, Row, fail};
use slotwise_host::time;
use slotwise_resp::Reply;

use crate::node::ServerHandler;
use crate::scripting::Scripting;
use crate::stats::{self, latency, monitor, slowlog};
use crate::system::{REDIS_VERSION, VERSION};

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("info", -1, "loading stale @dangerous !nondeterministic_output !request_policy:all_shards !response_policy:special", "", "Reports the server's state.", info::info),
    Row("time", 1, "loading stale fast !nondeterministic_output", "", "Returns the server's time.", |node, _, _, reply| time(&mut node.scripting, reply)),
    Row("lolwut", -1, "readonly fast", "", "Returns the server's version.", |_, _, _, reply| lolwut(reply)),
    Row("shutdown", -1, "admin noscript loading stale no_multi allow_busy", "", "Saves and stops the server.", shutdown::command),
    Row("monitor", 1, "admin noscript loading stale", "", "Shows every command as it runs.", |node, client, _, reply| monitor::monitor(&mut node.clients, node.depth, client, reply)),
    Row("debug", -2, "admin noscript loading stale", "", "Tools for tests. Needs enable-debug-command.", debug::debug),
    Row("flushall", -1, "write @keyspace @dangerous !request_policy:all_shards !response_policy:all_succeeded", "", "Deletes every key.", |node, _, args, reply| databases::flush(node, args, reply, None)),
    Row("flushdb", -1, "write @keyspace @dangerous !request_policy:all_shards !response_policy:all_succeeded", "", "Deletes every key of this database.", |node, client, args, reply| databases::flush(node, args, reply, Some(node.clients[client].database))),
    Row("swapdb", 3, "write fast @keyspace @dangerous", "", "Exchanges two databases.", databases::swap),
    Row("command", -1, "loading stale @connection !nondeterministic_output_order", "", "Describes every command.", |node, _, args, reply| commands::info(node.table, args, reply)),
    Row("command|info", -2, "loading stale @connection !nondeterministic_output_order", "", "Describes commands.", |node, _, args, reply| commands::info(node.table, args, reply)),
    Row("command|docs", -2, "loading stale @connection !nondeterministic_output_order", "", "Returns the summaries of commands.", |node, _, args, reply| commands::docs(node.table, args, reply)),
    Row("command|count", 2, "loading stale @connection", "", "Counts the commands.", |node, _, _, reply| commands::count(node.table, reply)),
    Row("command|list", -2, "loading stale @connection !nondeterministic_output_order", "", "Lists the commands' names.", |node, _, args, reply| commands::list(node.table, args, reply)),
    Row("command|getkeys", -3, "loading stale @connection", "", "Finds the keys in a command.", |node, _, args, reply| commands::keys(node.table, args, reply, false)),
    Row("command|getkeysandflags", -3, "loading stale @connection", "", "Finds the keys in a command, and what it does with each.", |node, _, args, reply| commands::keys(node.table, args, reply, true)),
    Row("config|get", -3, "admin noscript loading stale", "", "Returns settings.", config::get),
    Row("config|set", -4, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Changes settings, all or none.", config::set),
    Row("config|rewrite", 2, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Writes the settings to the configuration file.", config::rewrite),
    Row("config|resetstat", 2, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Resets the counters of INFO.", |node, _, _, reply| stats::reset(&mut node.acl, &mut node.stats, &mut node.store, reply)),
    Row("slowlog|get", -2, "admin loading stale !request_policy:all_nodes !nondeterministic_output", "", "Lists the latest slow commands.", |node, _, args, reply| slowlog::get(&node.stats, args, reply)),
    Row("slowlog|len", 2, "admin loading stale !request_policy:all_nodes !response_policy:agg_sum !nondeterministic_output", "", "Counts the slow commands that are kept.", |node, _, _, reply| slowlog::len(&node.stats, reply)),
    Row("slowlog|reset", 2, "admin loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Forgets the slow commands.", |node, _, _, reply| slowlog::reset(&mut node.stats, reply)),
    Row("latency|latest", 2, "admin noscript loading stale !nondeterministic_output !request_policy:all_nodes !response_policy:special", "", "Returns the latest delay of each kind.", |node, _, _, reply| latency::latest(&node.stats, reply)),
    Row("latency|history", 3, "admin noscript loading stale !nondeterministic_output !request_policy:all_nodes !response_policy:special", "", "Returns the delays of one kind.", |node, _, args, reply| latency::history(&node.stats, args, reply)),
    Row("latency|graph", 3, "admin noscript loading stale !nondeterministic_output !request_policy:all_nodes !response_policy:special", "", "Draws the delays of one kind.", |node, _, args, reply| latency::graph(&node.stats, node.store.now(), args, reply)),
    Row("latency|doctor", 2, "admin noscript loading stale !nondeterministic_output !request_policy:all_nodes !response_policy:special", "", "Sums up the delays.", |node, _, _, reply| latency::doctor(&node.stats, &node.settings, reply)),
    Row("latency|histogram", -2, "admin noscript loading stale !nondeterministic_output !request_policy:all_nodes !response_policy:special", "", "Returns how long commands took.", |node, _, args, reply| latency::histogram(&node.stats, node.table, args, reply)),
    Row("latency|reset", -2, "admin noscript loading stale !request_policy:all_nodes !response_policy:agg_sum", "", "Forgets delays.", |node, _, args, reply| latency::reset(&mut node.stats, args, reply)),
    Row("memory|usage", -3, "readonly", "2 RO", "Estimates the memory that a key takes.", |node, _, args, reply| memory::usage(&mut node.store, args, reply)),
    Row("memory|stats", 2, "!nondeterministic_output !request_policy:all_shards !response_policy:special", "", "Breaks down the memory in use.", memory::stats),
    Row("memory|doctor", 2, "!nondeterministic_output !request_policy:all_shards !response_policy:special", "", "Names anything unusual about the memory.", memory::doctor),
    Row("memory|malloc-stats", 2, "!nondeterministic_output !request_policy:all_shards !response_policy:special", "", "Returns the allocator's totals.", memory::allocator_stats),
    Row("memory|purge", 2, "!request_policy:all_shards !response_policy:all_succeeded", "", "Returns unused memory to the system.", |_, _, _, reply| memory::purge(reply)),
    Row("module|list", 2, "admin noscript !nondeterministic_output_order", "", "Lists no modules.", |_, _, _, reply| list_modules(reply)),
    Row("module|load", -3, "admin noscript no_async_loading", "", "Refused: modules are not supported.", |_, _, _, _| refuse_modules()),
    Row("module|loadex", -3, "admin noscript no_async_loading", "", "Refused: modules are not supported.", |_, _, _, _| refuse_modules()),
    Row("module|unload", 3, "admin noscript no_async_loading", "", "Refused: modules are not supported.", |_, _, _, _| refuse_modules()),
];

fn time(scripting: &mut Scripting, reply: &mut Reply) -> Outcome {
    let now = scripting.hold_time(time::unix_time());
    reply.bulks([now.as_secs().to_string(), now.subsec_micros().to_string()]);
    Ok(())
}

fn lolwut(reply: &mut Reply) -> Outcome {
    reply.text(format!("Slotwise {}, for Redis ver. {}\n", VERSION, REDIS_VERSION));
    Ok(())
}

fn list_modules(reply: &mut Reply) -> Outcome {
    reply.array(0);
    Ok(())
}

fn refuse_modules() -> Outcome {
    fail("ERR modules are not supported")
}

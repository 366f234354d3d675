//! Commands that look at the server or steer it.

mod commands;
pub mod config;
mod databases;
mod debug;
mod digest;
mod info;
mod latency;
mod memory;
pub mod metrics;
pub mod monitor;
pub mod shutdown;
pub mod slowlog;
mod stats;

pub use info::Fields;
pub use shutdown::Shutdown;
pub use stats::Stats;

use crate::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("info", -1, "loading stale @dangerous !nondeterministic_output !request_policy:all_shards !response_policy:special", "", "Reports the server's state.", info::info),
    Row("time", 1, "loading stale fast !nondeterministic_output", "", "Returns the server's time.", time),
    Row("lolwut", -1, "readonly fast", "", "Returns the server's version.", lolwut),
    Row("shutdown", -1, "admin noscript loading stale no_multi allow_busy", "", "Saves and stops the server.", shutdown::command),
    Row("monitor", 1, "admin noscript loading stale", "", "Shows every command as it runs.", monitor::monitor),
    Row("debug", -2, "admin noscript loading stale", "", "Tools for tests. Needs enable-debug-command.", debug::debug),
    Row("flushall", -1, "write @keyspace @dangerous !request_policy:all_shards !response_policy:all_succeeded", "", "Deletes every key.", |node, _, args, reply| databases::flush(node, args, reply, None)),
    Row("flushdb", -1, "write @keyspace @dangerous !request_policy:all_shards !response_policy:all_succeeded", "", "Deletes every key of this database.", |node, client, args, reply| databases::flush(node, args, reply, Some(node.clients[client].database))),
    Row("swapdb", 3, "write fast @keyspace @dangerous", "", "Exchanges two databases.", databases::swap),
    Row("command", -1, "loading stale @connection !nondeterministic_output_order", "", "Describes every command.", commands::info),
    Row("command|info", -2, "loading stale @connection !nondeterministic_output_order", "", "Describes commands.", commands::info),
    Row("command|docs", -2, "loading stale @connection !nondeterministic_output_order", "", "Returns the summaries of commands.", commands::docs),
    Row("command|count", 2, "loading stale @connection", "", "Counts the commands.", commands::count),
    Row("command|list", -2, "loading stale @connection !nondeterministic_output_order", "", "Lists the commands' names.", commands::list),
    Row("command|getkeys", -3, "loading stale @connection", "", "Finds the keys in a command.", |node, _, args, reply| commands::keys(node, args, reply, false)),
    Row("command|getkeysandflags", -3, "loading stale @connection", "", "Finds the keys in a command, and what it does with each.", |node, _, args, reply| commands::keys(node, args, reply, true)),
    Row("config|get", -3, "admin noscript loading stale", "", "Returns settings.", config::get),
    Row("config|set", -4, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Changes settings, all or none.", config::set),
    Row("config|rewrite", 2, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Writes the settings to the configuration file.", config::rewrite),
    Row("config|resetstat", 2, "admin noscript loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Resets the counters of INFO.", stats::reset),
    Row("slowlog|get", -2, "admin loading stale !request_policy:all_nodes !nondeterministic_output", "", "Lists the latest slow commands.", slowlog::get),
    Row("slowlog|len", 2, "admin loading stale !request_policy:all_nodes !response_policy:agg_sum !nondeterministic_output", "", "Counts the slow commands that are kept.", slowlog::len),
    Row("slowlog|reset", 2, "admin loading stale !request_policy:all_nodes !response_policy:all_succeeded", "", "Forgets the slow commands.", slowlog::reset),
    Row("latency|latest", 2, "admin noscript loading stale !nondeterministic_output !request_policy:all_nodes !response_policy:special", "", "Returns the latest delay of each kind.", latency::latest),
    Row("latency|history", 3, "admin noscript loading stale !nondeterministic_output !request_policy:all_nodes !response_policy:special", "", "Returns the delays of one kind.", latency::history),
    Row("latency|graph", 3, "admin noscript loading stale !nondeterministic_output !request_policy:all_nodes !response_policy:special", "", "Draws the delays of one kind.", latency::graph),
    Row("latency|doctor", 2, "admin noscript loading stale !nondeterministic_output !request_policy:all_nodes !response_policy:special", "", "Sums up the delays.", latency::doctor),
    Row("latency|histogram", -2, "admin noscript loading stale !nondeterministic_output !request_policy:all_nodes !response_policy:special", "", "Returns how long commands took.", latency::histogram),
    Row("latency|reset", -2, "admin noscript loading stale !request_policy:all_nodes !response_policy:agg_sum", "", "Forgets delays.", latency::reset),
    Row("memory|usage", -3, "readonly", "2 RO", "Estimates the memory that a key takes.", memory::usage),
    Row("memory|stats", 2, "!nondeterministic_output !request_policy:all_shards !response_policy:special", "", "Breaks down the memory in use.", memory::stats),
    Row("memory|doctor", 2, "!nondeterministic_output !request_policy:all_shards !response_policy:special", "", "Names anything unusual about the memory.", memory::doctor),
    Row("memory|malloc-stats", 2, "!nondeterministic_output !request_policy:all_shards !response_policy:special", "", "Returns the allocator's totals.", memory::allocator_stats),
    Row("memory|purge", 2, "!request_policy:all_shards !response_policy:all_succeeded", "", "Returns unused memory to the system.", memory::purge),
    Row("module|list", 2, "admin noscript !nondeterministic_output_order", "", "Lists no modules.", list_modules),
    Row("module|load", -3, "admin noscript no_async_loading", "", "Refused: modules are not supported.", refuse_modules),
    Row("module|loadex", -3, "admin noscript no_async_loading", "", "Refused: modules are not supported.", refuse_modules),
    Row("module|unload", 3, "admin noscript no_async_loading", "", "Refused: modules are not supported.", refuse_modules),
];

fn time(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    let now = node.scripting.hold_time(crate::system::clock::unix_time());
    reply.bulks([now.as_secs().to_string(), now.subsec_micros().to_string()]);
    Ok(())
}

fn lolwut(_: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    reply.text(format!(
        "Slotwise {}, for Redis ver. {}\n",
        crate::node::VERSION,
        crate::node::REDIS_VERSION
    ));
    Ok(())
}

fn list_modules(_: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    reply.array(0);
    Ok(())
}

fn refuse_modules(_: &mut Node, _: Handle, _: Args, _: &mut Reply) -> Outcome {
    fail("ERR modules are not supported")
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;

    use crate::execution::Table;

    /// `SLOTWISE_REWRITE=1` brings the page up to date.
    #[test]
    fn the_reference_lists_every_command() {
        let table = Table::new(&[]).unwrap();
        let mut specs: Vec<_> = table
            .all()
            .iter()
            .filter(|command| command.word() != "help" && command.subcommands.is_empty())
            .map(|command| &command.spec)
            .collect();
        specs.sort_by_key(|spec| (spec.group, spec.name));
        let mut page = "# Commands\n\nGenerated from the command table. Arguments and replies are those of Redis 7.2, but for the\n[differences](differences.md). Each command with subcommands also has `HELP`.\n".to_owned();
        for group in specs.chunk_by(|a, b| a.group == b.group) {
            write!(
                page,
                "\n## {}\n\n| Command | What it does | ACL categories |\n|---|---|---|\n",
                group[0].group
            )
            .unwrap();
            for spec in group {
                let categories: Vec<_> =
                    spec.categories.iter_names().map(|(name, _)| name.to_lowercase()).collect();
                writeln!(
                    page,
                    "| `{}` | {} | {} |",
                    spec.name.replace('|', " ").to_uppercase(),
                    spec.summary,
                    categories.join(", ")
                )
                .unwrap();
            }
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md");
        if std::env::var_os("SLOTWISE_REWRITE").is_some() {
            std::fs::write(path, &page).unwrap();
        }
        assert!(
            std::fs::read_to_string(path).unwrap() == page,
            "docs/commands.md is stale: run this test with SLOTWISE_REWRITE=1"
        );
    }
}

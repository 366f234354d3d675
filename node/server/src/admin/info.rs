//! The INFO command.

use std::time::Duration;

use slotwise_commands::{Args, Outcome};
use slotwise_host::time;
use slotwise_resp::Reply;

use super::memory;
use crate::acl::credentials;
use crate::clients::Handle;
use crate::fields::Fields;
use crate::node::Node;
use crate::persistence;
use crate::pubsub::Kind;
use crate::replication::status;
use crate::stats::CommandStats;
use crate::system::{REDIS_VERSION, VERSION, listen, usage};

const SECTIONS: &[Section] = &[
    ("Server", true, server),
    ("Clients", true, clients),
    ("Memory", true, memory::section),
    ("Persistence", true, |node, fields| {
        persistence::report(&node.persistence, &node.store, fields)
    }),
    ("Stats", true, stats),
    ("Replication", true, |node, fields| {
        status::report(&node.replication, &node.history, &node.settings, fields);
        node.persistence.aside.report(fields);
    }),
    ("CPU", true, cpu),
    ("Modules", true, |_, _| {}),
    ("Commandstats", false, command_stats),
    ("Errorstats", true, errors),
    ("Latencystats", false, percentiles),
    ("Cluster", true, |node, fields| _ = fields.flag("cluster_enabled", node.cluster.is_some())),
    ("Keyspace", true, keyspace),
];

/// A title, whether it is shown by default, and what fills it.
type Section = (&'static str, bool, fn(&mut Node, &mut Fields));

pub fn info(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let asks =
        |name: &str| args[1..].iter().any(|given| given.eq_ignore_ascii_case(name.as_bytes()));
    let (all, usual) = (asks("all") || asks("everything"), args.len() == 1 || asks("default"));
    let chosen = SECTIONS
        .iter()
        .filter(|(title, by_default, _)| all || (usual && *by_default) || asks(title));
    reply.text(render(node, chosen));
    Ok(())
}

pub fn everything(node: &mut Node) -> String {
    render(node, SECTIONS.iter())
}

fn render<'a>(node: &mut Node, sections: impl Iterator<Item = &'a Section>) -> String {
    let render = |(title, _, fill): &Section| {
        let mut fields = Fields::titled(title);
        fill(node, &mut fields);
        fields.into_text()
    };
    sections.map(render).collect::<Vec<_>>().join("\r\n")
}

fn server(node: &mut Node, fields: &mut Fields) {
    let uptime = node.stats.started.elapsed().as_secs();
    credentials::report(&node.acl, fields);
    fields
        .add("redis_version", REDIS_VERSION)
        .add("server_name", "slotwise")
        .add("slotwise_version", VERSION)
        .add("redis_mode", if node.cluster.is_some() { "cluster" } else { "standalone" })
        .add("os", format!("{} {}", std::env::consts::OS, std::env::consts::ARCH))
        .add("arch_bits", usize::BITS)
        .add("process_id", std::process::id())
        .add("run_id", &node.stats.run_id)
        .add("tcp_port", listen::main_port(&node.settings))
        .add("server_time_usec", time::unix_time().as_micros())
        .add("uptime_in_seconds", uptime)
        .add("uptime_in_days", uptime / 86400)
        .add("hz", 10)
        .add("executable", std::env::current_exe().unwrap_or_default().display())
        .add("config_file", node.config_file.clone().unwrap_or_default().display());
    if let Some(tls) = node.tls.current() {
        fields.add("tls_digest", tls.digest());
    }
}

fn clients(node: &mut Node, fields: &mut Fields) {
    let (clients, replicas) = (&node.clients, node.replication.replica_count());
    let blocked = clients
        .handles()
        .into_iter()
        .filter(|&client| clients[client].wait.is_some() || clients.is_held(client));
    fields
        .add("connected_clients", clients.iter().count().saturating_sub(replicas))
        .add("maxclients", node.settings.maxclients)
        .add(
            "client_recent_max_output_buffer",
            clients.iter().map(|client| client.output()).max().unwrap_or(0),
        )
        .add("blocked_clients", blocked.count())
        .add("tracking_clients", node.observers.tracking.clients())
        .add("pubsub_clients", node.observers.pubsub.clients())
        .add("watching_clients", node.observers.watches.clients())
        .add("total_watched_keys", node.observers.watches.keys())
        .add("total_blocking_keys", node.observers.blocked.keys())
        .add("total_blocking_keys_on_nokey", node.observers.blocked.keys_needed(&node.clients));
}

fn stats(node: &mut Node, fields: &mut Fields) {
    let (stats, counts, data) = (&node.stats, &node.stats.counts, &node.store.counts);
    let [tracked_keys, tracked_readers, tracked_prefixes] = node.observers.tracking.sizes();
    fields
        .add("total_connections_received", counts.connections)
        .add("total_commands_processed", counts.commands)
        .add("instantaneous_ops_per_sec", stats.rate(|counts| counts.commands).round())
        .add("total_net_input_bytes", counts.input_bytes + counts.replication_input_bytes)
        .add("total_net_output_bytes", counts.output_bytes + counts.replication_output_bytes)
        .add("total_net_repl_input_bytes", counts.replication_input_bytes)
        .add("total_net_repl_output_bytes", counts.replication_output_bytes)
        .add(
            "instantaneous_input_kbps",
            format!("{:.2}", stats.rate(|counts| counts.input_bytes) / 1024.0),
        )
        .add(
            "instantaneous_output_kbps",
            format!("{:.2}", stats.rate(|counts| counts.output_bytes) / 1024.0),
        )
        .add("rejected_connections", counts.rejected_connections)
        .add("sync_full", counts.full_syncs)
        .add("sync_partial_ok", counts.partial_syncs)
        .add("sync_partial_err", counts.refused_partial_syncs)
        .add("expired_keys", data.expired)
        .add("evicted_keys", data.evicted)
        .add("keyspace_hits", data.hits)
        .add("keyspace_misses", data.misses)
        .add("pubsub_channels", node.observers.pubsub.names(Kind::Channel))
        .add("pubsub_patterns", node.observers.pubsub.names(Kind::Pattern))
        .add("pubsubshard_channels", node.observers.pubsub.names(Kind::Shard))
        .add("latest_fork_usec", 0)
        .add("total_forks", 0)
        .add("migrate_cached_sockets", node.migrations.count())
        .add("tracking_total_keys", tracked_keys)
        .add("tracking_total_items", tracked_readers)
        .add("tracking_total_prefixes", tracked_prefixes)
        .add("total_error_replies", counts.errors);
    for (name, reason) in
        [("auth", "auth"), ("cmd", "command"), ("key", "key"), ("channel", "channel")]
    {
        fields.add(
            &format!("acl_access_denied_{name}"),
            node.acl.log.totals.get(reason).unwrap_or(&0),
        );
    }
}

fn cpu(_: &mut Node, fields: &mut Fields) {
    let (system, user) = usage::cpu();
    for (name, time) in [
        ("sys", system),
        ("user", user),
        ("sys_children", Duration::ZERO),
        ("user_children", Duration::ZERO),
    ] {
        fields.add(&format!("used_cpu_{name}"), format!("{:.6}", time.as_secs_f64()));
    }
}

fn used_commands(node: &Node) -> impl Iterator<Item = (&'static str, &CommandStats)> {
    let all = node.table.all().iter().map(|command| command.spec.name).zip(&node.stats.commands);
    all.filter(|(_, stats)| stats.calls + stats.rejected + stats.failed > 0)
}

fn command_stats(node: &mut Node, fields: &mut Fields) {
    for (name, CommandStats { calls, nanoseconds, rejected, failed, .. }) in used_commands(node) {
        let (total, each) =
            (nanoseconds / 1000, *nanoseconds as f64 / 1000.0 / *calls.max(&1) as f64);
        let value = format!(
            "calls={calls},usec={total},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"
        );
        fields.add(&format!("cmdstat_{name}"), value);
    }
}

fn percentiles(node: &mut Node, fields: &mut Fields) {
    for (name, stats) in used_commands(node).filter(|(_, stats)| stats.calls > 0) {
        let percentile = |percent: f64| {
            let mut left = stats.histogram.iter().sum::<u64>() as f64 * percent / 100.0;
            let reaches = |&count: &u64| {
                left -= count as f64;
                left <= 0.0
            };
            format!(
                "p{percent}={}.000",
                1u64 << stats.histogram.iter().position(reaches).unwrap_or(0)
            )
        };
        fields.add(
            &format!("latency_percentiles_usec_{name}"),
            [50.0, 99.0, 99.9].map(percentile).join(","),
        );
    }
}

fn errors(node: &mut Node, fields: &mut Fields) {
    for (code, count) in &node.stats.errors {
        fields
            .add(&format!("errorstat_{}", code.replace([':', '#'], "_")), format!("count={count}"));
    }
}

fn keyspace(node: &mut Node, fields: &mut Fields) {
    for (number, database) in node
        .store
        .keyspace
        .databases()
        .iter()
        .enumerate()
        .filter(|(_, database)| !database.is_empty())
    {
        let ttl = node.memory.expirer.average_ttl(number);
        fields.add(
            &format!("db{number}"),
            format!("keys={},expires={},avg_ttl={ttl}", database.len(), database.volatile()),
        );
    }
}

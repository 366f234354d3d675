//! Prometheus metrics, made from INFO. They have redis_exporter's names where the meaning is the same.

use std::collections::BTreeMap;
use std::fmt::Write;

use slotwise_resp::{Reply, Value};

use super::info;
use crate::cluster;
use crate::node::Node;
use crate::system::probes::SILENT;

/// A field of INFO or CLUSTER INFO, its metric, and that one's help. Counters end in `_total`.
#[rustfmt::skip]
const PLAIN: &[(&str, &str, &str)] = &[
    ("uptime_in_seconds", "redis_uptime_in_seconds", "Time since the start."),
    ("connected_clients", "redis_connected_clients", "Connections, without those of replicas."),
    ("blocked_clients", "redis_blocked_clients", "Clients that wait in a blocking command."),
    ("maxclients", "redis_max_clients", "The limit on connections."),
    ("used_memory", "redis_memory_used_bytes", "Memory that is allocated."),
    ("used_memory_rss", "redis_memory_used_rss_bytes", "Memory that is resident."),
    ("used_memory_peak", "redis_memory_used_peak_bytes", "The most memory that was allocated."),
    ("used_memory_dataset", "redis_memory_used_dataset_bytes", "Memory that holds data."),
    ("maxmemory", "redis_memory_max_bytes", "The maxmemory, or 0."),
    ("mem_fragmentation_ratio", "redis_mem_fragmentation_ratio", "Resident over allocated memory."),
    ("loading", "redis_loading_dump_file", "Whether data is being loaded."),
    ("aof_enabled", "redis_aof_enabled", "Whether the AOF is on."),
    ("aof_rewrite_in_progress", "redis_aof_rewrite_in_progress", "Whether the AOF is being rewritten."),
    ("aof_last_write_status", "redis_aof_last_write_status", "Whether the last write to the AOF succeeded."),
    ("aof_last_bgrewrite_status", "redis_aof_last_bgrewrite_status", "Whether the last rewrite succeeded."),
    ("rdb_changes_since_last_save", "redis_rdb_changes_since_last_save", "Changes that no snapshot has."),
    ("rdb_bgsave_in_progress", "redis_rdb_bgsave_in_progress", "Whether a snapshot is being saved."),
    ("rdb_last_save_time", "redis_rdb_last_save_timestamp_seconds", "When a snapshot was last saved."),
    ("rdb_last_bgsave_status", "redis_rdb_last_bgsave_status", "Whether the last save succeeded."),
    ("total_connections_received", "redis_connections_received_total", "Connections that were accepted."),
    ("rejected_connections", "redis_rejected_connections_total", "Connections that were refused."),
    ("total_commands_processed", "redis_commands_processed_total", "Commands that were run."),
    ("total_net_input_bytes", "redis_net_input_bytes_total", "Bytes from clients and the primary."),
    ("total_net_output_bytes", "redis_net_output_bytes_total", "Bytes to clients and replicas."),
    ("expired_keys", "redis_expired_keys_total", "Keys that reached their deadline."),
    ("evicted_keys", "redis_evicted_keys_total", "Keys that were evicted for maxmemory."),
    ("keyspace_hits", "redis_keyspace_hits_total", "Reads that found their key."),
    ("keyspace_misses", "redis_keyspace_misses_total", "Reads that did not find their key."),
    ("pubsub_channels", "redis_pubsub_channels", "Channels with a subscriber."),
    ("sync_full", "redis_replica_resyncs_full", "Full syncs that replicas asked for."),
    ("set_aside_copies", "slotwise_set_aside_copies_total", "Copies that were set aside before a sync replaced them."),
    ("connected_slaves", "redis_connected_slaves", "Replicas that are connected."),
    ("master_repl_offset", "redis_master_repl_offset", "The offset in the replication stream."),
    ("master_link_status", "redis_master_link_up", "Whether this replica follows its primary."),
    ("master_sync_in_progress", "redis_master_sync_in_progress", "Whether this replica is in a full sync."),
    ("used_cpu_sys", "redis_cpu_sys_seconds_total", "CPU time in the kernel."),
    ("used_cpu_user", "redis_cpu_user_seconds_total", "CPU time outside the kernel."),
    ("cluster_state", "redis_cluster_state", "Whether the cluster serves, in this node's view."),
    ("cluster_slots_assigned", "redis_cluster_slots_assigned", "Slots that have an owner."),
    ("cluster_slots_ok", "redis_cluster_slots_ok", "Slots whose owner is up."),
    ("cluster_slots_pfail", "redis_cluster_slots_pfail", "Slots whose owner is suspected."),
    ("cluster_slots_fail", "redis_cluster_slots_fail", "Slots whose owner has failed."),
    ("cluster_known_nodes", "redis_cluster_known_nodes", "Nodes in this one's view."),
    ("cluster_size", "redis_cluster_size", "Primaries that have slots."),
    ("cluster_current_epoch", "redis_cluster_current_epoch", "The highest epoch, which rises with each failover."),
];

/// Fields such as `db0:keys=1`: what their names start with, the part to read, and its divisor.
#[rustfmt::skip]
const LABELLED: &[(&str, &str, f64, &str, &str)] = &[
    ("db", "keys", 1.0, "redis_db_keys", "Keys in a database."),
    ("db", "expires", 1.0, "redis_db_keys_expiring", "Keys that have a deadline."),
    ("cmdstat_", "calls", 1.0, "redis_commands_total", "Calls of a command."),
    ("cmdstat_", "usec", 1e6, "redis_commands_duration_seconds_total", "Time spent in a command."),
    ("cmdstat_", "rejected_calls", 1.0, "redis_commands_rejected_calls_total", "Calls that were refused."),
    ("cmdstat_", "failed_calls", 1.0, "redis_commands_failed_calls_total", "Calls that gave an error."),
    ("errorstat_", "count", 1.0, "redis_errors_total", "Error replies, by their first word."),
    ("slave", "offset", 1.0, "redis_connected_slave_offset_bytes", "The offset that a replica has confirmed."),
    ("slave", "lag", 1.0, "redis_connected_slave_lag_seconds", "Time since a replica was heard."),
];

pub fn page(node: &mut Node) -> String {
    let text = info::everything(node) + &cluster_info(node).unwrap_or_default();
    let fields: BTreeMap<&str, &str> =
        text.lines().filter_map(|line| line.split_once(':')).collect();
    let mut page = SILENT.replace(" 0\n", " 1\n");
    let about = labels([("role", fields["role"]), ("redis_version", fields["redis_version"])]);
    family(&mut page, "redis_instance_info", "The node's role and version.", [(about, 1.0)]);
    for (field, name, help) in PLAIN {
        let number = |text: &&str| text.parse().unwrap_or(f64::from(matches!(*text, "ok" | "up")));
        family(&mut page, name, help, fields.get(field).map(|text| (String::new(), number(text))));
    }
    for (prefix, wanted, divisor, name, help) in LABELLED {
        let sample = |(field, parts): (&&str, &&str)| {
            let part =
                |name| parts.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('='));
            let (rest, value) = (field.strip_prefix(prefix)?, part(*wanted)?.parse::<f64>().ok()?);
            let labels = match *prefix {
                "db" => labels([("db", field)]),
                "cmdstat_" => labels([("cmd", rest)]),
                "errorstat_" => labels([("err", rest)]),
                _ => labels([
                    ("slave_ip", part("ip")?),
                    ("slave_port", part("port")?),
                    ("slave_state", part("state")?),
                ]),
            };
            Some((labels, value / divisor))
        };
        // Two connections of one replica would otherwise make the whole page invalid.
        family(&mut page, name, help, fields.iter().filter_map(sample).collect::<BTreeMap<_, _>>());
    }
    page
}

fn cluster_info(node: &Node) -> Option<String> {
    let mut reply = Reply::default();
    node.cluster.as_ref()?;
    cluster::query(
        &node.store,
        cluster::side(&node.cluster),
        node.settings.tls_cluster,
        &[b"CLUSTER", b"INFO"],
        &mut reply,
    );
    Some(Value::parse(reply.bytes()).ok()??.0.as_str()?.into())
}

/// Clients choose the words of errors.
fn labels<const N: usize>(pairs: [(&str, &str); N]) -> String {
    let pair = |(name, value): (&str, &str)| {
        format!("{name}=\"{}\"", value.replace('\\', r"\\").replace('"', "\\\""))
    };
    format!("{{{}}}", pairs.map(pair).join(","))
}

fn family(
    page: &mut String,
    name: &str,
    help: &str,
    samples: impl IntoIterator<Item = (String, f64)>,
) {
    let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
    let _ = writeln!(page, "# HELP {name} {help}\n# TYPE {name} {kind}");
    for (labels, value) in samples {
        let _ = writeln!(page, "{name}{labels} {value}");
    }
}

//! The directives that take effect. Each row gives a field of [`Settings`] and a [`Directive`].

use crate::choices::*;
use crate::compound::*;
use crate::directive::{Change, Class, Directive};
use crate::events::{EventLetters, KeyspaceEvents};
use crate::foreign::Foreign;
use crate::kinds::*;

pub(crate) const fn splits<T, K: Kind<T>>(_: &K) -> bool {
    K::SPLIT
}

macro_rules! settings {
    ($(
        #[doc = $about:literal]
        $($name:literal)|+ => $field:ident: $type:ty = $default:expr, $kind:expr, $change:ident;
    )+) => {
        /// The value of every directive, each in the directive's own unit.
        #[derive(Clone, PartialEq)]
        pub struct Settings {
            $(#[doc = $about] pub $field: $type,)+
            pub foreign: Foreign,
        }

        impl Default for Settings {
            fn default() -> Settings {
                Settings { $($field: $default,)+ foreign: Foreign::default() }
            }
        }

        pub(crate) static WORKING: &[Directive] = &[$(Directive {
            names: &[$($name),+],
            class: Class::Working,
            change: Change::$change,
            about: $about,
            split: splits::<$type, _>(&$kind),
            read: |settings, words| $kind.read(words, &mut settings.$field),
            show: |settings| $kind.show(&settings.$field),
            lines: |settings| $kind.lines(&settings.$field),
            syntax: || Kind::<$type>::syntax(&$kind),
        }),+];
    };
}

/// Shows no values, since some are passwords.
impl std::fmt::Debug for Settings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Settings").finish_non_exhaustive()
    }
}

fn default_save_points() -> Vec<SavePoint> {
    [(3600, 1), (300, 100), (60, 10000)]
        .map(|(seconds, changes)| SavePoint { seconds, changes })
        .into()
}

settings! {
    // Network

    /// Addresses to listen on. One that starts with `-` may be unavailable.
    "bind" => bind: Vec<String> = vec!["*".into(), "-::*".into()], Words, AtStart;
    /// The client port; 0 for none.
    "port" => port: u16 = 6379, PORT, AtStart;
    /// Serves `/livez` and `/readyz` on the `bind` addresses; 0 for none. Slotwise only.
    "http-port" => http_port: u16 = 0, PORT, AtStart;
    /// The path of a Unix socket for clients.
    "unixsocket" => unixsocket: String = String::new(), Text::Any, AtStart;
    /// The mode of that socket; 0 leaves it to the umask.
    "unixsocketperm" => unixsocketperm: u32 = 0, Permissions, AtStart;
    /// Connections that may wait to be accepted.
    "tcp-backlog" => tcp_backlog: u32 = 511, COUNT, AtStart;
    /// Seconds of silence before a keepalive probe; 0 for none.
    "tcp-keepalive" => tcp_keepalive: u64 = 300, COUNT, Live;
    /// Seconds after which an idle client is closed; 0 for never.
    "timeout" => timeout: u64 = 0, COUNT, Live;
    /// Without a password, accept only local clients.
    "protected-mode" => protected_mode: bool = true, YesNo, Live;
    /// The most clients at a time.
    "maxclients" => maxclients: usize = 10000, POSITIVE, Live;
    /// When a client that reads too slowly is closed.
    "client-output-buffer-limit" =>
        client_output_buffer_limit: BufferLimits = BufferLimits::default(), LimitsByClass, Live;
    /// The most unexecuted input of one client.
    "client-query-buffer-limit" => client_query_buffer_limit: usize = 1 << 30, Size(1 << 20), Live;
    /// The longest string.
    "proto-max-bulk-len" => proto_max_bulk_len: usize = 512 << 20, Size(1 << 20), Live;

    // TLS

    /// The client port for TLS; 0 for none.
    "tls-port" => tls_port: u16 = 0, PORT, AtStart;
    /// The node's certificate in PEM, followed by any intermediate ones.
    "tls-cert-file" => tls_cert_file: String = String::new(), Text::Any, Live;
    /// Its key in PEM, unencrypted.
    "tls-key-file" => tls_key_file: String = String::new(), Text::Any, Live;
    /// Another certificate for the connections that the node opens.
    "tls-client-cert-file" => tls_client_cert_file: String = String::new(), Text::Any, Live;
    /// The key of that one.
    "tls-client-key-file" => tls_client_key_file: String = String::new(), Text::Any, Live;
    /// The authorities whose certificates are trusted, in PEM.
    "tls-ca-cert-file" => tls_ca_cert_file: String = String::new(), Text::Any, Live;
    /// A folder of such files.
    "tls-ca-cert-dir" => tls_ca_cert_dir: String = String::new(), Text::Any, Live;
    /// Whether clients must show a certificate.
    "tls-auth-clients" => tls_auth_clients: ClientAuth = ClientAuth::Yes, OneOf, Live;
    /// Use TLS to a primary, and to the target of an atomic slot move.
    "tls-replication" => tls_replication: bool = false, YesNo, Live;
    /// Use TLS on the bus, and for MIGRATE.
    "tls-cluster" => tls_cluster: bool = false, YesNo, AtStart;
    /// The versions of TLS; empty for both.
    "tls-protocols" => tls_protocols: String = String::new(), TLS_PROTOCOLS, Live;
    /// The cipher suites of TLS 1.3, from the most wanted; empty for all.
    "tls-ciphersuites" => tls_ciphersuites: String = String::new(), TLS_SUITES, Live;
    /// Choose a cipher by the node's order, and not by the client's.
    "tls-prefer-server-ciphers" => tls_prefer_server_ciphers: bool = false, YesNo, Live;
    /// Let clients resume a TLS session.
    "tls-session-caching" => tls_session_caching: bool = true, YesNo, Live;
    /// The most sessions kept for that; 0 for no limit.
    "tls-session-cache-size" => tls_session_cache_size: usize = 20480, COUNT, Live;
    /// Seconds for which each is kept.
    "tls-session-cache-timeout" => tls_session_cache_timeout: u64 = 300, COUNT, Live;
    /// Seconds between looks at whether the TLS files have changed; 0 for never.
    "tls-auto-reload-interval" => tls_auto_reload_interval: u64 = 0, COUNT, Live;

    // Process

    /// A file to hold the process id.
    "pidfile" => pidfile: String = String::new(), Text::Any, AtStart;
    /// How much is logged.
    "loglevel" => loglevel: LogLevel = LogLevel::Notice, OneOf, Live;
    /// The log's path; empty for standard output.
    "logfile" => logfile: String = String::new(), Text::Any, AtStart;
    /// The form of log lines. `legacy` means `plain`.
    "log-format" => log_format: LogFormat = LogFormat::Plain, OneOf, AtStart;
    /// The number of databases outside cluster mode.
    "databases" => databases: usize = 16, POSITIVE, AtStart;
    /// Seconds that a shutdown waits for replicas to catch up.
    "shutdown-timeout" => shutdown_timeout: u64 = 10, COUNT, Live;
    /// Milliseconds that a primary gives a replica to take over on SIGTERM. Slotwise only.
    "shutdown-handover-timeout" => shutdown_handover_timeout: u64 = 10000, COUNT, Live;

    // Persistence

    /// The folder for data files.
    "dir" => dir: String = ".".into(), Text::Any, Protected;
    /// The name of the snapshot.
    "dbfilename" => dbfilename: String = "dump.rdb".into(), Text::FileName, Protected;
    /// When to take a snapshot; empty for never.
    "save" => save: Vec<SavePoint> = default_save_points(), SavePoints, Live;
    /// Refuse writes while snapshots fail.
    "stop-writes-on-bgsave-error" => stop_writes_on_bgsave_error: bool = true, YesNo, Live;
    /// Compress strings in snapshots.
    "rdbcompression" => rdbcompression: bool = true, YesNo, Live;
    /// Write and check the checksum of snapshots.
    "rdbchecksum" => rdbchecksum: bool = true, YesNo, AtStart;
    /// Log every write to the append-only file.
    "appendonly" => appendonly: bool = false, YesNo, Live;
    /// The prefix of the append-only files.
    "appendfilename" => appendfilename: String = "appendonly.aof".into(), Text::FileName, AtStart;
    /// Their folder, inside `dir`.
    "appenddirname" => appenddirname: String = "appendonlydir".into(), Text::FileName, AtStart;
    /// When the log is synced to disk.
    "appendfsync" => appendfsync: AppendFsync = AppendFsync::Everysec, OneOf, Live;
    /// The growth that starts a rewrite of the log; 0 for never.
    "auto-aof-rewrite-percentage" => auto_aof_rewrite_percentage: u64 = 100, COUNT, Live;
    /// The smallest log that is rewritten.
    "auto-aof-rewrite-min-size" => auto_aof_rewrite_min_size: u64 = 64 << 20, Size(0), Live;
    /// Start from a log whose last command is cut short.
    "aof-load-truncated" => aof_load_truncated: bool = true, YesNo, Live;

    // Replication

    /// The primary to follow outside cluster mode.
    "replicaof" | "slaveof" => replicaof: Option<(String, u16)> = None, HostAndPort, AtStart;
    /// The password to give a primary.
    "masterauth" | "primaryauth" => masterauth: String = String::new(), Text::Any, Live;
    /// A file that holds `masterauth`. Slotwise only.
    "masterauth-file" => masterauth_file: String = String::new(), Text::Any, AtStart;
    /// The user to give a primary.
    "masteruser" | "primaryuser" => masteruser: String = String::new(), Text::Any, Live;
    /// Answer reads while the primary is out of reach.
    "replica-serve-stale-data" | "slave-serve-stale-data" =>
        replica_serve_stale_data: bool = true, YesNo, Live;
    /// Refuse clients' writes on a replica.
    "replica-read-only" | "slave-read-only" => replica_read_only: bool = true, YesNo, Live;
    /// The rank that INFO reports to Sentinel.
    "replica-priority" | "slave-priority" => replica_priority: u64 = 100, COUNT, Live;
    /// Whether Sentinel should list this replica.
    "replica-announced" => replica_announced: bool = true, YesNo, Live;
    /// The address that a replica reports to its primary.
    "replica-announce-ip" | "slave-announce-ip" =>
        replica_announce_ip: String = String::new(), Text::Label, Live;
    /// The port that a replica reports to its primary.
    "replica-announce-port" | "slave-announce-port" => replica_announce_port: u16 = 0, PORT, Live;
    /// Leave eviction to the primary.
    "replica-ignore-maxmemory" | "slave-ignore-maxmemory" =>
        replica_ignore_maxmemory: bool = true, YesNo, Live;
    /// Seconds between a primary's pings.
    "repl-ping-replica-period" | "repl-ping-slave-period" =>
        repl_ping_replica_period: u64 = 10, POSITIVE, Live;
    /// Seconds of silence that end a replication link.
    "repl-timeout" => repl_timeout: u64 = 60, POSITIVE, Live;
    /// The history kept for partial resyncs.
    "repl-backlog-size" => repl_backlog_size: usize = 10 << 20, Size(1), Live;
    /// Refuse writes with fewer good replicas.
    "min-replicas-to-write" | "min-slaves-to-write" =>
        min_replicas_to_write: usize = 0, COUNT, Live;
    /// Seconds of lag up to which a replica is good.
    "min-replicas-max-lag" | "min-slaves-max-lag" => min_replicas_max_lag: u64 = 10, COUNT, Live;

    // Security

    /// The password of the default user.
    "requirepass" => requirepass: String = String::new(), Text::Any, Live;
    /// A file that holds `requirepass`. Slotwise only.
    "requirepass-file" => requirepass_file: String = String::new(), Text::Any, AtStart;
    /// A file of users and members' secrets, which is followed as it changes. Slotwise only.
    "credentials-file" => credentials_file: String = String::new(), Text::Any, AtStart;
    /// A file of users.
    "aclfile" => aclfile: String = String::new(), Text::Any, AtStart;
    /// A user and its ACL rules.
    "user" => user: Vec<Vec<String>> = Vec::new(), Users, Repeated;
    /// Entries kept by ACL LOG.
    "acllog-max-len" => acllog_max_len: usize = 128, LONG, Live;
    /// The channels of a new user.
    "acl-pubsub-default" =>
        acl_pubsub_default: ChannelDefault = ChannelDefault::ResetChannels, OneOf, Live;
    /// Renames a command, or removes it if the new name is empty.
    "rename-command" => rename_command: Vec<(String, String)> = Vec::new(), Renames, Repeated;
    /// Who may call DEBUG.
    "enable-debug-command" => enable_debug_command: Access = Access::No, OneOf, AtStart;
    /// Who may set `dir` and `dbfilename`.
    "enable-protected-configs" => enable_protected_configs: Access = Access::No, OneOf, AtStart;

    // Memory

    /// The memory at which eviction starts; 0 for no limit.
    "maxmemory" => maxmemory: u64 = 0, Size(0), Live;
    /// What is evicted.
    "maxmemory-policy" =>
        maxmemory_policy: MaxmemoryPolicy = MaxmemoryPolicy::Noeviction, OneOf, Live;
    /// Keys compared for each eviction.
    "maxmemory-samples" => maxmemory_samples: usize = 5, Int(1, 64), Live;
    /// How slowly a key's use count grows.
    "lfu-log-factor" => lfu_log_factor: u64 = 10, COUNT, Live;
    /// Idle minutes that lower the count by one.
    "lfu-decay-time" => lfu_decay_time: u64 = 1, COUNT, Live;
    /// Move data out of nearly empty pages, so that they can be given back.
    "activedefrag" => activedefrag: bool = true, YesNo, Live;
    /// The waste in such pages from which that starts.
    "active-defrag-ignore-bytes" => active_defrag_ignore_bytes: u64 = 2 << 20, Size(0), Live;
    /// The same as a percentage of the memory in use. Both must be exceeded.
    "active-defrag-threshold-lower" => active_defrag_threshold_lower: u64 = 10, LONG, Live;
    /// The most entries in a block of a stream; 0 for no limit.
    "stream-node-max-entries" => stream_node_max_entries: usize = 100, LONG, Live;
    /// The largest block of a stream; 0 for no limit.
    "stream-node-max-bytes" => stream_node_max_bytes: usize = 4096, Size(0), Live;
    /// The size at which a HyperLogLog turns dense.
    "hll-sparse-max-bytes" => hll_sparse_max_bytes: usize = 3000, Size(0), Live;

    // Scripts and monitoring

    /// Milliseconds of a script after which other clients get BUSY.
    "busy-reply-threshold" | "lua-time-limit" => busy_reply_threshold: u64 = 5000, LONG, Live;
    /// The memory that scripts may use. Slotwise only.
    "lua-memory-limit" => lua_memory_limit: usize = 256 << 20, Size(0), Live;
    /// Microseconds from which a command is logged; -1 for never.
    "slowlog-log-slower-than" | "commandlog-execution-slower-than" =>
        slowlog_log_slower_than: i64 = 10000, Int(-1, i64::MAX), Live;
    /// Entries kept by SLOWLOG.
    "slowlog-max-len" | "commandlog-slow-execution-max-len" =>
        slowlog_max_len: usize = 128, LONG, Live;
    /// Milliseconds from which LATENCY records an event; 0 for never.
    "latency-monitor-threshold" => latency_monitor_threshold: u64 = 0, LONG, Live;
    /// The changes that are published.
    "notify-keyspace-events" =>
        notify_keyspace_events: KeyspaceEvents = KeyspaceEvents::NONE, EventLetters, Live;
    /// Keys remembered for client-side caching; 0 for no limit.
    "tracking-table-max-keys" => tracking_table_max_keys: usize = 1_000_000, LONG, Live;

    // Cluster

    /// Run as a cluster node.
    "cluster-enabled" => cluster_enabled: bool = false, YesNo, AtStart;
    /// Where the node keeps its view of the cluster.
    "cluster-config-file" => cluster_config_file: String = "nodes.conf".into(), Text::Any, AtStart;
    /// Nodes with different identities stay apart. Slotwise only.
    "cluster-identity" => cluster_identity: String = String::new(), Text::Label, AtStart;
    /// What nodes prove to each other on the bus. CONFIG GET leaves it out. Slotwise only.
    "cluster-secret" => cluster_secret: String = String::new(), Text::Any, Live;
    /// Which links of the bus prove that secret. Slotwise only.
    "cluster-secret-mode" => cluster_secret_mode: SecretMode = SecretMode::Require, OneOf, Live;
    /// The bus port; 0 for 10000 above `port`, or above `tls-port` with `tls-cluster`.
    "cluster-port" => cluster_port: u16 = 0, PORT, AtStart;
    /// Milliseconds of silence after which a node is suspected.
    "cluster-node-timeout" => cluster_node_timeout: u64 = 15000, LONG, Live;
    /// Replace a primary at once when its links close and its ports refuse connections. Set it on every node.
    "cluster-fast-failover" => cluster_fast_failover: bool = true, YesNo, Live;
    /// Node timeouts without its primary after which a replica does not stand; 0 for no limit.
    "cluster-replica-validity-factor" | "cluster-slave-validity-factor" =>
        cluster_replica_validity_factor: u64 = 10, COUNT, Live;
    /// Never stand for election unasked.
    "cluster-replica-no-failover" | "cluster-slave-no-failover" =>
        cluster_replica_no_failover: bool = false, YesNo, Live;
    /// Replicas that a primary keeps when one migrates.
    "cluster-migration-barrier" => cluster_migration_barrier: usize = 1, COUNT, Live;
    /// Let replicas move to a primary that has none.
    "cluster-allow-replica-migration" => cluster_allow_replica_migration: bool = true, YesNo, Live;
    /// Stop serving while any slot has no live owner.
    "cluster-require-full-coverage" => cluster_require_full_coverage: bool = true, YesNo, Live;
    /// Answer reads while the cluster is down.
    "cluster-allow-reads-when-down" => cluster_allow_reads_when_down: bool = false, YesNo, Live;
    /// Serve shard channels while the cluster is down.
    "cluster-allow-pubsubshard-when-down" =>
        cluster_allow_pubsubshard_when_down: bool = true, YesNo, Live;
    /// The most bytes waiting on a bus link.
    "cluster-link-sendbuf-limit" => cluster_link_sendbuf_limit: usize = 0, Size(0), Live;
    /// Bytes a second at which each slot move copies keys; 0 for no limit. Slotwise only.
    "cluster-slot-migration-rate-limit" =>
        cluster_slot_migration_rate_limit: usize = 0, Size(0), Live;
    /// Finished slot moves kept by CLUSTER GETSLOTMIGRATIONS.
    "cluster-slot-migration-log-max-len" =>
        cluster_slot_migration_log_max_len: usize = 1000, LONG, Live;
    /// The address that the node gives for itself.
    "cluster-announce-ip" => cluster_announce_ip: String = String::new(), Text::Label, Live;
    /// The client port that it gives; 0 for the real one.
    "cluster-announce-port" => cluster_announce_port: u16 = 0, PORT, Live;
    /// The TLS port that it gives; 0 for the real one.
    "cluster-announce-tls-port" => cluster_announce_tls_port: u16 = 0, PORT, Live;
    /// The bus port that it gives; 0 for the real one.
    "cluster-announce-bus-port" => cluster_announce_bus_port: u16 = 0, PORT, Live;
    /// The host name that it gives.
    "cluster-announce-hostname" =>
        cluster_announce_hostname: String = String::new(), Text::Hostname, Live;
    /// A name for logs.
    "cluster-announce-human-nodename" =>
        cluster_announce_human_nodename: String = String::new(), Text::Label, Live;
    /// How nodes are named to clients.
    "cluster-preferred-endpoint-type" =>
        cluster_preferred_endpoint_type: EndpointType = EndpointType::Ip, OneOf, Live;
}

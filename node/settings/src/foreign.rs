//! The directives of Redis and Valkey that do nothing here: the harmless and the refused.

use std::collections::BTreeMap;

use crate::compound::Words;
use crate::directive::{Change, Class, Directive};
use crate::kinds::{Int, Kind, LONG, Size, Text, YesNo};
use crate::table::splits;

/// The values given to directives without effect, kept so that CONFIG GET can show them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Foreign(BTreeMap<&'static str, String>);

impl Foreign {
    fn set(&mut self, name: &'static str, value: String, default: &str) {
        if value == default {
            self.0.remove(name);
        } else {
            self.0.insert(name, value);
        }
    }

    fn get(&self, name: &str, default: &str) -> String {
        self.0.get(name).map_or(default, String::as_str).into()
    }
}

const SIGNED: Int = Int(i32::MIN as i64, i64::MAX);

macro_rules! no_effect {
    ($($name:literal $(| $alias:literal)* = $default:literal, $type:ty, $kind:expr;)+) => {
        pub(crate) static NO_EFFECT: &[Directive] = &[$(Directive {
            names: &[$name $(, $alias)*],
            class: Class::NoEffect,
            change: Change::Live,
            about: "",
            split: splits::<$type, _>(&$kind),
            read: |settings, words| {
                let mut value = <$type>::default();
                $kind.read(words, &mut value)?;
                settings.foreign.set($name, $kind.show(&value), $default);
                Ok(())
            },
            show: |settings| settings.foreign.get($name, $default),
            lines: |settings| vec![vec![settings.foreign.get($name, $default)]],
            syntax: || Kind::<$type>::syntax(&$kind),
        }),+];
    };
}

macro_rules! refused {
    ($($reason:literal { $($name:literal = $default:literal,)+ })+) => {
        pub(crate) static REFUSED: &[Directive] = &[$($(Directive {
            names: &[$name],
            class: Class::Refused,
            change: Change::Live,
            about: $reason,
            split: false,
            read: |_, words| accept_only($default, words, $reason),
            show: |_| $default.into(),
            lines: |_| vec![vec![$default.into()]],
            syntax: String::new,
        }),+),+];
    };
}

fn accept_only(default: &str, words: &[&str], reason: &str) -> Result<(), String> {
    if words.join(" ").eq_ignore_ascii_case(default) {
        return Ok(());
    }
    let or_else =
        if default.is_empty() { String::new() } else { format!(" or set it to {default}") };
    Err(format!("not supported by this server: {reason}; remove the directive{or_else}"))
}

no_effect! {
    "active-defrag-cycle-max" = "25", u64, LONG;
    "active-defrag-cycle-min" = "1", u64, LONG;
    "active-defrag-cycle-us" = "500", u64, LONG;
    "active-defrag-max-scan-fields" = "1000", u64, LONG;
    "active-defrag-threshold-upper" = "100", u64, LONG;
    "active-expire-effort" = "1", u64, LONG;
    "activerehashing" = "yes", bool, YesNo;
    "always-show-logo" = "no", bool, YesNo;
    "aof-rewrite-cpulist" | "aof_rewrite_cpulist" = "", String, Text::Any;
    "aof-rewrite-incremental-fsync" = "yes", bool, YesNo;
    "aof-use-rdb-preamble" = "yes", bool, YesNo;
    "bgsave-cpulist" | "bgsave_cpulist" = "", String, Text::Any;
    "bio-cpulist" | "bio_cpulist" = "", String, Text::Any;
    "cluster-compatibility-sample-ratio" = "0", u64, LONG;
    "cluster-config-save-behavior" = "sync", String, Text::Any;
    "commandlog-large-reply-max-len" = "128", u64, LONG;
    "commandlog-large-request-max-len" = "128", u64, LONG;
    "commandlog-reply-larger-than" = "1048576", i64, SIGNED;
    "commandlog-request-larger-than" = "1048576", i64, SIGNED;
    "crash-log-enabled" = "yes", bool, YesNo;
    "crash-memcheck-enabled" = "yes", bool, YesNo;
    "disable-thp" = "yes", bool, YesNo;
    "dual-channel-replication-enabled" = "no", bool, YesNo;
    "dynamic-hz" = "yes", bool, YesNo;
    "extended-redis-compatibility" = "no", bool, YesNo;
    "hash-max-listpack-entries" | "hash-max-ziplist-entries" = "512", u64, Size(0);
    "hash-max-listpack-value" | "hash-max-ziplist-value" = "64", u64, Size(0);
    "hide-user-data-from-log" = "no", bool, YesNo;
    "hz" = "10", u64, LONG;
    "ignore-warnings" = "", Vec<String>, Words;
    "io-threads" = "1", u64, LONG;
    "io-threads-do-reads" = "no", bool, YesNo;
    "jemalloc-bg-thread" = "yes", bool, YesNo;
    "latency-tracking" = "yes", bool, YesNo;
    "latency-tracking-info-percentiles" = "50 99 99.9", Vec<String>, Words;
    "lazyfree-lazy-eviction" = "no", bool, YesNo;
    "lazyfree-lazy-expire" = "no", bool, YesNo;
    "lazyfree-lazy-server-del" = "no", bool, YesNo;
    "lazyfree-lazy-user-del" = "no", bool, YesNo;
    "lazyfree-lazy-user-flush" = "no", bool, YesNo;
    "list-compress-depth" = "0", u64, LONG;
    "list-max-listpack-size" | "list-max-ziplist-size" = "-2", i64, SIGNED;
    "list-max-ziplist-entries" = "512", u64, LONG;
    "list-max-ziplist-value" = "64", u64, Size(0);
    "locale-collate" = "", String, Text::Any;
    "log-timestamp-format" = "legacy", String, Text::Any;
    "max-new-connections-per-cycle" = "10", u64, LONG;
    "max-new-tls-connections-per-cycle" = "1", u64, LONG;
    "maxmemory-eviction-tenacity" = "10", u64, LONG;
    "no-appendfsync-on-rewrite" = "no", bool, YesNo;
    "oom-score-adj-values" = "0 200 800", Vec<String>, Words;
    "prefetch-batch-max-size" = "16", u64, LONG;
    "proc-title-template" = "{title} {listen-addr} {server-mode}", String, Text::Any;
    "rdb-del-sync-files" = "no", bool, YesNo;
    "rdb-save-incremental-fsync" = "yes", bool, YesNo;
    "rdma-completion-vector" = "-1", i64, SIGNED;
    "rdma-rx-size" = "1048576", u64, Size(0);
    "repl-backlog-ttl" = "3600", u64, LONG;
    "repl-disable-tcp-nodelay" = "no", bool, YesNo;
    "repl-diskless-load" = "disabled", String, Text::Any;
    "repl-diskless-sync" = "yes", bool, YesNo;
    "repl-diskless-sync-delay" = "5", u64, LONG;
    "repl-diskless-sync-max-replicas" = "0", u64, LONG;
    "replica-full-sync-buffer-limit" = "0", u64, Size(0);
    "replica-lazy-flush" | "slave-lazy-flush" = "no", bool, YesNo;
    "sanitize-dump-payload" = "no", String, Text::Any;
    "server-cpulist" | "server_cpulist" = "", String, Text::Any;
    "set-max-intset-entries" = "512", u64, Size(0);
    "set-max-listpack-entries" = "128", u64, Size(0);
    "set-max-listpack-value" = "64", u64, Size(0);
    "set-proc-title" = "yes", bool, YesNo;
    "slot-migration-max-failover-repl-bytes" = "0", u64, Size(0);
    "syslog-facility" = "local0", String, Text::Any;
    "syslog-ident" = "redis", String, Text::Any;
    "zset-max-listpack-entries" | "zset-max-ziplist-entries" = "128", u64, Size(0);
    "zset-max-listpack-value" | "zset-max-ziplist-value" = "64", u64, Size(0);
}

refused! {
    "it reads only unencrypted keys" {
        "tls-client-key-file-pass" = "",
        "tls-key-file-pass" = "",
    }
    "its TLS 1.2 always uses ECDHE with AES-GCM or ChaCha20" {
        "tls-ciphers" = "",
        "tls-dh-params-file" = "",
    }
    "it takes no user's name from a certificate" {
        "tls-auth-clients-user" = "off",
    }
    "it loads no modules" {
        "enable-module-command" = "no",
        "loadmodule" = "",
    }
    "it stays in the foreground and notifies no supervisor" {
        "daemonize" = "no",
        "supervised" = "no",
    }
    "it logs to standard output or to logfile" {
        "syslog-enabled" = "no",
    }
    "it opens plain TCP and Unix sockets only" {
        "bind-source-addr" = "",
        "mptcp" = "no",
        "rdma-bind" = "",
        "rdma-port" = "0",
        "repl-mptcp" = "no",
        "socket-mark-id" = "0",
        "unixsocketgroup" = "",
    }
    "it announces one address to nodes and clients alike" {
        "cluster-announce-client-ipv4" = "",
        "cluster-announce-client-ipv6" = "",
        "cluster-announce-client-port" = "0",
        "cluster-announce-client-tls-port" = "0",
    }
    "it does not have this feature" {
        "aof-disable-auto-gc" = "no",
        "aof-timestamp-enabled" = "no",
        "availability-zone" = "",
        "cluster-blacklist-ttl" = "60",
        "cluster-databases" = "1",
        "cluster-manual-failover-timeout" = "5000",
        "cluster-slot-stats-enabled" = "no",
        "hash-seed" = "",
        "import-mode" = "no",
        "maxmemory-clients" = "0",
        "oom-score-adj" = "no",
        "propagation-error-behavior" = "ignore",
        "rdb-version-check" = "strict",
        "replica-ignore-disk-write-errors" = "no",
        "shutdown-on-sigint" = "default",
        "shutdown-on-sigterm" = "default",
    }
}

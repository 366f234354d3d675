//! What a seed chooses before anything runs: the cluster, its settings and its machines.

use std::time::Duration;

use slotwise_machines::chance::{one_in, pick};
use slotwise_planner::{Goal, Mode};

#[derive(Clone, Debug)]
pub struct Setup {
    pub goal: Goal,
    pub node_timeout: Duration,
    /// `appendfsync`, if there is an AOF.
    pub fsync: Option<&'static str>,
    pub has_hostnames: bool,
    /// The longest that a packet takes, a sync, and another call to the disk.
    pub latency: Duration,
    pub sync_time: Duration,
    pub access_time: Duration,
    pub skew: Duration,
    /// How many hosts the planner is told that the members share. Otherwise each has its own.
    pub shared_hosts: Option<u32>,
    /// Further flags for every node.
    pub flags: Vec<&'static str>,
}

impl Setup {
    /// A cluster as the operator makes it, on quick machines.
    pub fn plain(shards: u32, replicas_per_shard: u32, is_durable: bool) -> Setup {
        Setup {
            goal: Goal {
                shards,
                replicas_per_shard,
                spare_replicas: 0,
                is_durable,
                // A mistake in this must be free to show.
                reopens_lost_slots: true,
                patience: 1,
                mode: Mode::Running,
            },
            node_timeout: Duration::from_secs(1),
            fsync: is_durable.then_some("everysec"),
            has_hostnames: false,
            latency: Duration::from_micros(200),
            sync_time: Duration::from_millis(1),
            access_time: Duration::ZERO,
            skew: Duration::ZERO,
            shared_hosts: None,
            flags: Vec::new(),
        }
    }

    pub fn random() -> Setup {
        // The cost of a seed grows with the square of its nodes.
        let sizes =
            [(1, 1), (1, 2), (1, 2), (2, 1), (2, 1), (3, 1), (3, 1), (3, 1), (3, 1), (3, 2)];
        let (shards, replicas) = pick(&sizes);
        let mut setup = Setup::plain(shards, replicas, !one_in(5));
        let micros = |choices: &[u64]| Duration::from_micros(pick(choices));
        setup.node_timeout = Duration::from_millis(pick(&[1000, 1000, 1000, 2000]));
        setup.fsync = setup.fsync.and(pick(&[Some("always"), Some("everysec"), Some("no"), None]));
        setup.has_hostnames = one_in(2);
        setup.latency = micros(&[100, 1000, 10_000]);
        setup.sync_time = micros(&[500, 5000, 30_000]);
        setup.access_time = micros(&[0, 0, 200, 3000]);
        setup.skew = micros(&[0, 0, 400_000]);
        let options: [&[&str]; 5] = [
            &["--cluster-require-full-coverage", "no"],
            &["--repl-backlog-size", "16kb"],
            &["--auto-aof-rewrite-min-size", "20kb"],
            &["--cluster-slot-migration-rate-limit", "40kb"],
            &["--repl-ping-replica-period", "1"],
        ];
        setup.flags.extend(options.into_iter().filter(|_| one_in(2)).flatten());
        setup
    }

    pub(crate) fn node_flags(&self, name: &str) -> Vec<String> {
        let has_save_points = self.goal.is_durable && self.fsync.is_none();
        let timeout = self.node_timeout.as_millis().to_string();
        let flags = [
            ("cluster-enabled", "yes"),
            ("cluster-allow-replica-migration", "no"),
            ("cluster-replica-validity-factor", "0"),
            ("cluster-node-timeout", &timeout),
            ("cluster-announce-hostname", if self.has_hostnames { name } else { "" }),
            ("appendonly", if self.fsync.is_some() { "yes" } else { "no" }),
            ("appendfsync", self.fsync.unwrap_or("no")),
            ("save", if has_save_points { "2 1" } else { "" }),
            ("repl-timeout", "12"),
            // The ledger looks for writes in the files.
            ("rdbcompression", "no"),
            ("enable-debug-command", "yes"),
        ];
        let flags = flags.into_iter().flat_map(|(name, value)| [format!("--{name}"), value.into()]);
        flags.chain(self.flags.iter().map(|&flag| flag.into())).collect()
    }
}

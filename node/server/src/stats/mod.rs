//! The counters behind INFO, and the records of single commands: slow ones, delays and monitors.

pub mod latency;
pub mod monitor;
pub mod slowlog;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use slotwise_commands::{Outcome, Store};
use slotwise_host::Instant;
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use self::latency::Latency;
use self::slowlog::Slowlog;
use crate::acl::Acl;
use crate::system::random_hex;
use crate::table::{Command, Table};

/// Scripts can make up error codes without end.
const MAX_ERROR_CODES: usize = 128;

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub commands: u64,
    pub connections: u64,
    pub rejected_connections: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub replication_input_bytes: u64,
    pub replication_output_bytes: u64,
    pub errors: u64,
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
}

#[derive(Clone, Default)]
pub struct CommandStats {
    pub calls: u64,
    pub nanoseconds: u64,
    pub rejected: u64,
    pub failed: u64,
    /// Bucket n counts the calls that took about 2ⁿ microseconds at most, and more than half that.
    pub histogram: [u64; 28],
}

pub struct Stats {
    pub run_id: String,
    pub started: Instant,
    pub counts: Counts,
    pub commands: Vec<CommandStats>,
    pub errors: BTreeMap<String, u64>,
    pub slowlog: Slowlog,
    pub latency: Latency,
    /// A command that takes less than this is of no interest to the slow log or the latency monitor.
    pub noteworthy: Duration,
    samples: VecDeque<(Instant, Counts)>,
}

impl Stats {
    pub fn new(table: &Table, settings: &Settings) -> Stats {
        let mut stats = Stats {
            run_id: random_hex(40),
            started: Instant::now(),
            counts: Counts::default(),
            commands: vec![CommandStats::default(); table.all().len()],
            errors: BTreeMap::new(),
            slowlog: Slowlog::default(),
            latency: Latency::default(),
            noteworthy: Duration::ZERO,
            samples: VecDeque::new(),
        };
        stats.reconfigure(settings);
        stats
    }

    pub fn reconfigure(&mut self, settings: &Settings) {
        self.noteworthy =
            Duration::from_micros((settings.slowlog_log_slower_than as u64).min(1000));
    }

    #[inline]
    pub fn ran(&mut self, command: &Command, duration: Duration) {
        let (stats, nanoseconds) = (&mut self.commands[command.id], duration.as_nanos() as u64);
        self.counts.commands += 1;
        stats.calls += 1;
        stats.nanoseconds += nanoseconds;
        stats.histogram[(64 - (nanoseconds >> 10).leading_zeros() as usize).min(27)] += 1;
    }

    /// For a blocked command that is about to run again, and is still the same call.
    pub fn uncount(&mut self, command: &Command) {
        self.counts.commands = self.counts.commands.saturating_sub(1);
        self.commands[command.id].calls = self.commands[command.id].calls.saturating_sub(1);
    }

    pub fn rejected(&mut self, command: Option<&Command>, error: &str) {
        command.into_iter().for_each(|command| self.commands[command.id].rejected += 1);
        self.error(error);
    }

    pub fn failed(&mut self, command: Option<&Command>, error: &str) {
        command.into_iter().for_each(|command| self.commands[command.id].failed += 1);
        self.error(error);
    }

    pub fn uncount_error(&mut self, error: &str) {
        self.counts.errors = self.counts.errors.saturating_sub(1);
        self.errors
            .get_mut(code_of(error))
            .into_iter()
            .for_each(|count| *count = count.saturating_sub(1));
    }

    fn error(&mut self, error: &str) {
        self.counts.errors += 1;
        let code = code_of(error);
        if self.errors.len() < MAX_ERROR_CODES || self.errors.contains_key(code) {
            *self.errors.entry(code.into()).or_default() += 1;
        }
    }

    pub fn sample(&mut self) {
        self.samples.push_front((Instant::now(), self.counts));
        self.samples.truncate(16);
    }

    /// How fast a count has risen lately, per second.
    pub fn rate(&self, count: impl Fn(&Counts) -> u64) -> f64 {
        self.samples.back().map_or(0.0, |(time, then)| {
            (count(&self.counts).saturating_sub(count(then))) as f64
                / time.elapsed().as_secs_f64().max(0.1)
        })
    }
}

fn code_of(error: &str) -> &str {
    let is_code =
        |code: &&str| code.len() <= 32 && code.bytes().all(|byte| byte.is_ascii_graphic());
    error.split(' ').next().filter(is_code).unwrap_or("ERR")
}

pub fn reset(acl: &mut Acl, stats: &mut Stats, store: &mut Store, reply: &mut Reply) -> Outcome {
    stats.counts = Counts::default();
    stats.commands.fill(CommandStats::default());
    stats.errors.clear();
    stats.samples.clear();
    store.counts = Default::default();
    acl.log.totals.clear();
    reply.ok();
    Ok(())
}

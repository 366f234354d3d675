//! The benchmarks, one to a file. Each makes one run, and gives its figures.

mod bus;
mod commands;
mod eviction;
mod failover;
mod joining;
mod memory;
mod moves;
mod scale;
mod shrinking;
mod snapshot;
mod strings;
mod values;

use slotwise_e2e::Program;

use crate::load::Generator;
use crate::report::Figure;

pub struct Benchmark {
    pub name: &'static str,
    pub summary: &'static str,
    pub run: Run,
}

#[derive(Clone, Copy)]
pub enum Run {
    Plain(fn(&Program) -> Vec<Figure>),
    UnderLoad(fn(&Program, &Generator) -> Vec<Figure>),
    /// On all the servers at once.
    InTurns(fn(&[Program], &Generator) -> Vec<Vec<Figure>>),
}

const fn row(name: &'static str, run: Run, summary: &'static str) -> Benchmark {
    Benchmark { name, summary, run }
}

#[rustfmt::skip]
pub static ALL: [Benchmark; 12] = [
    row("strings", Run::InTurns(strings::run), "GET and SET: pipelined, one at a time, and with a replica and the AOF"),
    row("commands", Run::InTurns(commands::run), "twelve other commands, pipelined"),
    row("values", Run::InTurns(values::run), "GET and SET of large values, and over TLS"),
    row("memory", Run::Plain(memory::run), "resident bytes for each key and each element"),
    row("scale", Run::UnderLoad(scale::run), "ten million keys: speed, memory and the worst PING"),
    row("shrinking", Run::Plain(shrinking::run), "resident memory after nine keys in ten are deleted"),
    row("bus", Run::Plain(bus::run), "the idle traffic of sixty nodes, and how soon they see a failure"),
    row("failover", Run::Plain(failover::run), "how long a shard takes no writes after SIGKILL, SIGSTOP and SIGTERM"),
    row("joining", Run::Plain(joining::run), "how long sixty nodes take to form a cluster"),
    row("snapshot", Run::UnderLoad(snapshot::run), "memory and latency during BGSAVE and a full sync, and the time to load"),
    row("moves", Run::Plain(moves::run), "time, latency and memory of atomic slot moves"),
    row("eviction", Run::Plain(eviction::run), "memory and hit rate under maxmemory"),
];

//! A Redis-compatible server that speaks the cluster bus.
//!
//! One thread owns the [`node::Node`] and runs every connection as a task. The cluster bus, the
//! probes, disk writes and the freeing of large values have threads of their own.

mod acl;
mod admin;
mod clients;
mod cluster;
mod credentials;
mod execution;
mod memory;
mod node;
mod persistence;
mod prelude;
mod pubsub;
mod replication;
mod scripting;
mod start;
mod system;

use std::process::ExitCode;

const USAGE: &str = "\
Usage: slotwise-node [redis.conf] [-] [--directive value ...]
       slotwise-node --version

Directives on the command line come after those in the file. A dash reads them from standard input.

Examples:
  slotwise-node --port 7000 --cluster-enabled yes
  slotwise-node /etc/redis/redis.conf --replicaof 127.0.0.1 6379";

fn main() -> ExitCode {
    let arguments: Vec<_> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    match arguments.first().map(String::as_str) {
        Some("-h" | "--help") => println!("{USAGE}"),
        Some("-v" | "--version") => println!(
            "slotwise-node {}, compatible with Redis {}",
            node::VERSION,
            node::REDIS_VERSION
        ),
        _ => {
            let Err(error) = start::run(arguments);
            eprintln!("slotwise-node: {error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

//! The program `slotwise-node`.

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
            slotwise_node::VERSION,
            slotwise_node::REDIS_VERSION
        ),
        _ => {
            let Err(error) = slotwise_node::run(arguments);
            eprintln!("slotwise-node: {error}");
            return ExitCode::FAILURE;
        }
    }
    ExitCode::SUCCESS
}

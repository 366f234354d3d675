//! Data at rest and in transit: snapshots, the AOF and replication, beside stock servers.

mod aof;
mod configuration;
mod full_sync;
mod relay;
mod replication;
mod sentinel;
mod snapshots;
mod starting;

use slotwise_e2e::{Program, Server, ServerBuilder, content, needs_peer};

/// Each stock server that is at hand.
fn peers() -> impl Iterator<Item = Program> {
    ["redis-7.0", "redis-8.0", "valkey-8.1", "valkey-9"].into_iter().filter_map(needs_peer)
}

/// A server of any make that starts a full sync as soon as it is asked for one.
fn server(program: &Program) -> ServerBuilder {
    Server::of(program).set("repl-diskless-sync-delay", 0)
}

fn number(server: &Server, field: &str) -> u64 {
    server.info(field).parse().unwrap_or_else(|_| panic!("INFO has no number {field}"))
}

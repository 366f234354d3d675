//! A cache under a skewed load: every miss is followed by a write, until ten times its size is in.

use slotwise_e2e::{Program, Server, command};

use crate::process::peak_resident;
use crate::report::Figure;

const LIMIT: usize = 200 << 20;
const VALUE_SIZE: usize = 1000;
const KEYS: f64 = 4e6;
const BATCH: usize = 200;

pub fn run(program: &Program) -> Vec<Figure> {
    let builder = Server::of(program).set("maxmemory", LIMIT);
    let server = builder.set("maxmemory-policy", "allkeys-lru").start();
    let (mut client, mut keys, value) = (server.client(), skewed_keys(), "x".repeat(VALUE_SIZE));
    let (mut written, mut lookups, mut misses) = (0, 0, 0);
    while written < 10 * LIMIT {
        let batch: Vec<_> = keys.by_ref().take(BATCH).collect();
        let replies = client.pipeline(batch.iter().map(|key| command(&["GET", key])));
        let missed = batch.iter().zip(replies).filter(|(_, reply)| reply.as_bytes().is_none());
        let stored = client.pipeline(missed.map(|(key, _)| command(&["SET", key, &value])));
        assert!(stored.iter().all(|reply| reply.as_str() == Some("OK")), "a write was refused");
        written += stored.len() * VALUE_SIZE;
        // Until the cache has turned over once, its hit rate says nothing about its policy.
        if written > 2 * LIMIT {
            (lookups, misses) = (lookups + BATCH, misses + stored.len());
        }
    }
    vec![
        Figure::cost(
            "peak resident memory over maxmemory",
            peak_resident(server.pid()) / LIMIT as f64,
        ),
        Figure::gain("hit rate of allkeys-lru, %", 100.0 - 100.0 * misses as f64 / lookups as f64),
    ]
}

/// Zipf's law: key `n` comes up in proportion to `1/n`. The sequence is the same in every run.
fn skewed_keys() -> impl Iterator<Item = String> {
    let step = |state: &u64| Some(state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
    let uniform = std::iter::successors(Some(1), step).map(|state| state as f64 / u64::MAX as f64);
    uniform.map(|fraction| format!("key:{:012}", KEYS.powf(fraction) as u64))
}

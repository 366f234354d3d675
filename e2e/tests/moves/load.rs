//! A very large value moves while it is written to.

use slotwise_e2e::{Stop, alongside};

use crate::*;

#[test]
fn a_hash_of_300_megabytes_moves_under_writes_with_no_failover() {
    let cluster = cluster().replicas(1).start();
    let (source, target, value) = (&cluster[0], &cluster[1], "v".repeat(10_000));
    source
        .client()
        .pipeline((0..30_000).map(|n| command(&["HSET", "{b}hash", &n.to_string(), &value])));
    let mut router = cluster.router();
    let count_until = |stop: &Stop| {
        let mut count = 0;
        while !stop.is_due() {
            count += 1;
            assert_eq!(router.call(&["HINCRBY", "{b}hash", "count", "1"]), Value::Int(count));
        }
        count
    };
    let (count, outcome) = alongside(count_until, || {
        // With the copy stopped in the middle of the value, the value is still written to.
        stall_halfway(source, target);
        let count = || {
            source
                .client()
                .call(&["HGET", "{b}hash", "count"])
                .as_str()
                .map_or(0, |n| n.parse().unwrap())
        };
        let goal: i64 = count() + 100;
        wait_until("writes go on", || count() > goal);
        set_rate(source, "0");
        ending(source)
    });
    assert_eq!(outcome, "success");
    assert_eq!(target.client().int(&["HLEN", "{b}hash"]), 30_001);
    assert_eq!(target.client().text(&["HGET", "{b}hash", "count"]), count.to_string());
    assert!(cluster[..3].iter().all(Server::is_primary));
}

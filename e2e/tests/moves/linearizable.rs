//! Concurrent clients see one order of events, through moves and handovers.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicI64, Ordering::SeqCst};
use std::thread;

use porcupine_rs::{Model, Operation, check_operations};
use slotwise_e2e::{Stop, alongside};

use crate::*;

#[derive(Clone, Debug)]
struct Access {
    key: u8,
    increments: bool,
    /// The value that the client was given.
    seen: i64,
}

#[derive(Clone)]
struct Counters;

impl Model for Counters {
    type State = i64;
    type Op = Access;
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        let mut by_key = BTreeMap::<u8, Vec<_>>::new();
        history.iter().for_each(|each| by_key.entry(each.op.key).or_default().push(each.clone()));
        by_key.into_values().collect()
    }

    fn init() -> i64 {
        0
    }

    fn step(&value: &i64, access: &Access) -> (bool, i64) {
        let next = value + i64::from(access.increments);
        (access.seen == next, next)
    }
}

/// A client that follows MOVED, and takes any other error for a failure.
fn run_client(cluster: &Cluster, clock: &AtomicI64, stop: &Stop) -> Vec<Operation<Counters>> {
    let mut clients: BTreeMap<_, _> =
        cluster.iter().map(|server| (server.address().to_string(), server.client())).collect();
    let (mut address, mut history) = (cluster[0].address().to_string(), Vec::new());
    while !stop.is_due() {
        let (key, increments, call_time) =
            (fastrand::u8(..8), fastrand::bool(), clock.fetch_add(1, SeqCst));
        let request = [if increments { "INCR" } else { "GET" }, &format!("{{b}}counter{key}")];
        let seen = loop {
            match clients.get_mut(&address).unwrap().call(&request) {
                Value::Error(error) => {
                    address = error.strip_prefix("MOVED 3300 ").expect(&error).into()
                }
                Value::Int(value) => break value,
                value => break value.as_str().map_or(0, |value| value.parse().unwrap()),
            }
        };
        let (op, return_time) = (Access { key, increments, seen }, clock.fetch_add(1, SeqCst));
        history.push(Operation { client_id: None, call_time, return_time, op, metadata: None });
    }
    history
}

fn move_and_hand_over(cluster: &Cluster, clock: &AtomicI64) {
    let primary =
        |shard: usize| &cluster[if cluster[shard].is_primary() { shard } else { shard + 3 }];
    for round in 0..6 {
        let (from, to) = (round % 3, (round + 1) % 3);
        start_move(primary(from), primary(to));
        assert_eq!(ending(primary(from)), "success");
        cluster.wait_until_settled();

        let replica = &cluster[if cluster[to].is_primary() { to + 3 } else { to }];
        replica.client().ok(&["CLUSTER", "FAILOVER"]);
        wait_until("the replica takes over", || replica.is_primary());
        cluster.wait_until_settled();
        let goal = clock.load(SeqCst) + 200;
        wait_until("the clients go on", || clock.load(SeqCst) > goal);
    }
}

#[test]
fn a_history_across_moves_and_handovers_is_linearizable_and_a_spoilt_one_is_not() {
    let (cluster, clock) = (cluster().replicas(1).start(), AtomicI64::new(0));
    let run_clients = |stop: &Stop| -> Vec<_> {
        thread::scope(|scope| {
            let clients = [(); 4].map(|()| scope.spawn(|| run_client(&cluster, &clock, stop)));
            clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
        })
    };
    let (mut history, ()) = alongside(run_clients, || move_and_hand_over(&cluster, &clock));
    assert!(check_operations(&history));

    // One read misses an increment that had been answered, as it would on a former owner.
    history.sort_by_key(|operation| operation.call_time);
    let written =
        history.iter().find(|each| each.op.increments && each.op.seen > 10).unwrap().clone();
    let is_later_read = |each: &&mut Operation<Counters>| {
        each.call_time > written.return_time && each.op.key == written.op.key && !each.op.increments
    };
    history.iter_mut().find(is_later_read).unwrap().op.seen = written.op.seen - 1;
    assert!(!check_operations(&history));
}

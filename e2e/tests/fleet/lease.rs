//! A leader that falls silent without resigning is succeeded when its term is over.

use std::time::{Duration, Instant};

use serde_json::json;
use slotwise_e2e::{Signal, wait_until};

use crate::api::Api;
use crate::operator::Operator;

const TERM: Duration = Duration::from_secs(30);

/// Gives the leader, which has had the signal, and its successor.
fn succession(api: &Api, signal: Signal) -> (Operator<'_>, Operator<'_>) {
    let mut leader = Operator::start(api, "leader");
    wait_until("the first operator leads", || leader.leads());
    let standby = Operator::start(api, "standby");

    let (before_last_renewal, lease) = (Instant::now(), leader.lease());
    wait_until("the Lease is renewed", || leader.lease() != lease);
    assert!(leader.leads());
    leader.signal(signal);

    api.create_cluster("demo", json!({"shards": 1}));
    wait_until("the standby leads", || {
        let has_acted = !api.get(&api.core("pods/demo-0")).is_null();
        let leads = standby.leads();
        assert!(leads || !has_acted, "a pod was made before the Lease changed hands");
        leads
    });
    assert!(before_last_renewal.elapsed() >= TERM);
    wait_until("it starts the members", || !api.get(&api.core("pods/demo-1")).is_null());
    (leader, standby)
}

#[test]
fn a_leader_that_is_killed_is_succeeded_after_its_term() {
    let Some(api) = Api::with_namespace("killed") else { return };
    succession(&api, Signal::Kill);
}

#[test]
fn a_leader_that_is_frozen_is_succeeded_and_exits_on_waking_without_acting() {
    let Some(api) = Api::with_namespace("frozen") else { return };
    let (mut sleeper, mut successor) = succession(&api, Signal::Stop);

    // The sleeper wakes to news of a cluster that nobody else has seen to.
    successor.signal(Signal::Stop);
    api.create_cluster("waiting", json!({"shards": 1}));
    let sent = sleeper.requests().len();
    sleeper.signal(Signal::Continue);

    assert_eq!(sleeper.wait_for_exit().code(), Some(1));
    assert!(sleeper.log().contains("the Lease operator could not be renewed"));
    let since = sleeper.requests().split_off(sent);
    assert!(since.iter().all(|request| request.resource == "leases"), "{since:?}");
    assert!(successor.leads());
}

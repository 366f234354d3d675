//! Nobody goes back a term: a copy from before a fork neither stands nor serves.

use std::time::Duration;

use slotwise_e2e::workload::wait_until_listed;
use slotwise_e2e::{Flow, Network, Plane, Signal, happens_within};

use crate::*;

/// How long a member is given to do what it must not.
const TEMPTATION: Duration = Duration::from_secs(10);

/// The first primary is replaced while it is away. Its successor syncs new keys, and crashes.
fn assert_deposed_primary_waits(validity: u32, leave: fn(&mut Server), come_back: fn(&mut Server)) {
    let builder = patient(3).replicas(1).set("appendonly", "yes").set("appendfsync", "always");
    let mut cluster = builder.set("cluster-replica-validity-factor", validity).start();
    write(&cluster[0], "old", 10);
    wait_until_caught_up(&cluster[0], &cluster[3]);
    wait_until_listed(&cluster);
    set_timeout(&mut cluster, 2000);
    leave(&mut cluster[0]);
    wait_until_it_takes_writes(&cluster[3]);
    write(&cluster[3], "new", 100);
    cluster[3].kill();

    come_back(&mut cluster[0]);
    wait_until("it hears that it was replaced", || !cluster[0].is_primary());
    happens_within(TEMPTATION, || cluster[0].is_primary());
    cluster[3].restart();
    cluster.wait_until_settled();
    assert_eq!([size(&cluster[0]), size(&cluster[3])], [110; 2]);
}

#[test]
fn a_deposed_primary_that_wakes_does_not_take_its_shard_back() {
    for validity in [10, 0] {
        assert_deposed_primary_waits(
            validity,
            |old| old.signal(Signal::Stop),
            |old| old.signal(Signal::Continue),
        );
    }
}

#[test]
fn a_deposed_primary_that_restarts_does_not_either() {
    assert_deposed_primary_waits(0, Server::kill, Server::restart);
}

/// The primary has crashed, come back and taken new writes. None has reached its replica, whose
/// offset in the earlier history is the higher one.
fn assert_handover_loses_nothing(hand_over: fn(&mut Cluster)) {
    let builder = patient(1).replicas(1).set("appendonly", "yes").set("repl-backlog-size", "16kb");
    let (mut cluster, network) = Network::form(builder);
    write(&cluster[0], "old", 3000);
    wait_until_caught_up(&cluster[0], &cluster[1]);
    network.set(0, Plane::Data, Flow::Cut);
    cluster[0].restart();
    network.reset(0, Plane::Data);
    wait_until_it_takes_writes(&cluster[0]);
    // More than the backlog holds, so that only a full sync can follow.
    write(&cluster[0], "new", 500);
    assert_eq!(cluster[0].client().int(&["DEL", "{b}old0"]), 1);
    network.set(0, Plane::Data, Flow::Slow);
    wait_until("a full sync begins", || cluster[1].info("master_sync_in_progress") == "1");

    hand_over(&mut cluster);
    network.restore();
    cluster.wait_until_settled();
    assert_eq!([size(&cluster[0]), size(&cluster[1])], [3499; 2]);
    assert_eq!(cluster.router().call(&["EXISTS", "{b}old0"]), Value::Int(0));
}

#[test]
fn a_manual_failover_to_a_replica_in_a_full_sync_loses_nothing() {
    assert_handover_loses_nothing(|cluster| {
        // It may refuse, wait for the sync, or give up.
        cluster[1].client().call(&["CLUSTER", "FAILOVER"]);
        happens_within(TEMPTATION, || cluster[1].is_primary());
    });
}

#[test]
fn sigterm_while_the_replica_is_in_a_full_sync_loses_nothing() {
    assert_handover_loses_nothing(|cluster| {
        assert!(cluster[0].stop().success());
        cluster[0].restart();
    });
}

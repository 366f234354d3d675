//! Primaries that crash, hang, stop and come back.

use std::net::Ipv6Addr;

use slotwise_e2e::{Cluster, Server, Signal, skip, wait_until};

use crate::workload::{FIRST_SHARD, Writer, verify_keys, wait_until_copied, write_keys};

/// No test lasts this long, so nothing that passes can have waited for it.
const AN_HOUR: u64 = 3_600_000;

fn patient_cluster(shards: usize) -> Cluster {
    Cluster::with_shards(shards).replicas(1).set("cluster-node-timeout", AN_HOUR).start()
}

#[test]
fn a_killed_primary_is_replaced_at_once_and_comes_back_as_a_replica() {
    let mut cluster = patient_cluster(3);
    write_keys(&cluster, "key", 300);
    for (primary, replica) in [(0, 3), (3, 0)] {
        wait_until_copied(&cluster[primary], &cluster[replica]);
        wait_until_listed(&cluster);
        cluster[primary].kill();
        wait_until("the replica takes over", || cluster[replica].is_primary());
        verify_keys(&cluster, "key", 300);
        cluster[primary].restart();
        cluster.wait_until_settled();
        assert!(cluster[primary].follows(&cluster[replica]));
    }
}

/// Waits until every node has heard that every replica has finished its sync.
fn wait_until_listed(cluster: &Cluster) {
    wait_until("CLUSTER SLOTS lists the replicas", || {
        cluster.running().all(|server| {
            let ranges = server.client().call(&["CLUSTER", "SLOTS"]);
            ranges.as_items().unwrap().iter().all(|range| range.as_items().unwrap().len() == 4)
        })
    });
}

#[test]
fn a_hung_primary_is_replaced_and_steps_down_when_it_wakes() {
    let mut cluster = patient_cluster(3);
    write_keys(&cluster, "key", 300);
    wait_until_copied(&cluster[0], &cluster[3]);
    let set_timeout = |servers: &[Server], timeout: u64| {
        for server in servers {
            server.client().ok(&["CONFIG", "SET", "cluster-node-timeout", &timeout.to_string()]);
        }
    };
    cluster[0].signal(Signal::Stop);
    set_timeout(&cluster[1..], 3000);
    wait_until("the replica takes over", || cluster[3].is_primary());
    cluster[0].signal(Signal::Continue);
    wait_until("the old primary follows", || cluster[0].follows(&cluster[3]));
    verify_keys(&cluster, "key", 300);
}

#[test]
fn sigterm_under_load_loses_no_acknowledged_write() {
    for shards in [1, 3] {
        let mut cluster = patient_cluster(shards);
        let writers =
            ["x", "y"].map(|name| Writer::start(&cluster, &format!("{FIRST_SHARD}{name}")));
        for (primary, replica) in [(0, shards), (shards, 0), (0, shards)] {
            assert!(cluster[primary].stop().success());
            assert!(cluster[replica].is_primary(), "the primary left before its successor was in");
            cluster[primary].restart();
            cluster.wait_until_settled();
            writers.iter().for_each(Writer::wait_for_progress);
        }
        writers.into_iter().for_each(|writer| writer.verify(&cluster));
    }
}

#[test]
fn a_manual_failover_under_load_loses_no_acknowledged_write() {
    let cluster = patient_cluster(3);
    let writer = Writer::start(&cluster, FIRST_SHARD);
    for (primary, replica) in [(0, 3), (3, 0)] {
        cluster[replica].client().ok(&["CLUSTER", "FAILOVER"]);
        wait_until("the roles swap", || cluster[primary].follows(&cluster[replica]));
        writer.wait_for_progress();
    }
    writer.verify(&cluster);
}

#[test]
fn a_primary_that_restarts_empty_does_not_wipe_its_replica() {
    // With one shard there is no other primary to miss it.
    let mut cluster = patient_cluster(1);
    write_keys(&cluster, "key", 300);
    wait_until_copied(&cluster[0], &cluster[1]);
    cluster[1].signal(Signal::Stop);
    cluster[0].restart();
    assert!(cluster[0].client().error(&["GET", "key0"]).starts_with("CLUSTERDOWN"));
    cluster[0].client().error(&["PSYNC", "?", "-1"]);

    cluster[1].signal(Signal::Continue);
    wait_until("the empty primary yields", || cluster[0].follows(&cluster[1]));
    verify_keys(&cluster, "key", 300);
    assert_eq!(cluster[0].client().int(&["DBSIZE"]), 300);
}

#[test]
fn a_cluster_works_over_ipv6() {
    if std::net::TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_err() {
        return skip("needs the IPv6 loopback address");
    }
    let mut cluster = Cluster::with_shards(1).replicas(1).start_apart();
    for server in cluster.iter_mut() {
        server.ip = Ipv6Addr::LOCALHOST.into();
        server.restart();
    }
    cluster.form();
    assert_eq!(
        cluster[1].client().error(&["GET", "b"]),
        format!("MOVED 3300 ::1:{}", cluster[0].port())
    );
    write_keys(&cluster, "key", 10);
    cluster[0].stop();
    verify_keys(&cluster, "key", 10);
}

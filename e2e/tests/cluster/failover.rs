//! Primaries that crash, hang, stop and come back.

use std::net::{Ipv4Addr, Ipv6Addr};

use slotwise_e2e::{Cluster, Server, Signal, skip, wait_until};

use crate::workload::{
    FIRST_SHARD, Writer, crash_and_return, verify_keys, wait_until_copied, wait_until_listed,
    write_keys,
};

/// No test lasts this long, so nothing that passes can have waited for it.
const AN_HOUR: u64 = 3_600_000;

fn patient_cluster(shards: usize) -> Cluster {
    Cluster::with_shards(shards).replicas(1).set("cluster-node-timeout", AN_HOUR).start()
}

fn set_timeout(servers: &[Server], timeout: u64) {
    for server in servers {
        server.client().ok(&["CONFIG", "SET", "cluster-node-timeout", &timeout.to_string()]);
    }
}

#[test]
fn a_killed_primary_is_replaced_at_once_and_comes_back_as_a_replica() {
    let mut cluster = patient_cluster(3);
    write_keys(&cluster, "key", 300);
    for (primary, replica) in [(0, 3), (3, 0)] {
        wait_until_copied(&cluster[primary], &cluster[replica]);
        wait_until_listed(&cluster);
        crash_and_return(&mut cluster, primary, replica, 300);
    }
}

#[test]
fn a_hung_primary_is_replaced_and_steps_down_when_it_wakes() {
    let mut cluster = patient_cluster(3);
    write_keys(&cluster, "key", 300);
    wait_until_copied(&cluster[0], &cluster[3]);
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
fn a_replica_that_has_just_changed_shard_does_not_stand() {
    let mut cluster = Cluster::with_shards(3).set("cluster-node-timeout", AN_HOUR).start();
    cluster.push(Server::ours().clustered().set("cluster-node-timeout", AN_HOUR).start());
    cluster[3].meet(&cluster[0]);
    cluster.wait_until_settled();
    cluster[3].client().ok(&["CLUSTER", "REPLICATE", &cluster[1].id()]);
    cluster.wait_until_settled();
    write_keys(&cluster, "key", 300);
    wait_until_copied(&cluster[1], &cluster[3]);
    assert_ne!(cluster[3].info("slave_repl_offset"), "0");

    // Its new primary never gets to send it anything.
    let primary = cluster[0].id();
    cluster[0].signal(Signal::Stop);
    cluster[3].client().ok(&["CLUSTER", "REPLICATE", &primary]);
    assert_eq!(cluster[3].info("slave_repl_offset"), "0");
    cluster[0].kill();
    set_timeout(&cluster[1..], 3000);
    wait_until("the replica declines", || cluster[3].log().contains("has no whole copy"));
    assert!(!cluster[3].is_primary());
}

#[test]
fn hostnames_heal_a_cluster_in_which_every_node_has_moved() {
    let elsewhere = Ipv4Addr::new(127, 0, 0, 2);
    if std::net::TcpListener::bind((elsewhere, 0)).is_err() {
        return skip("needs the loopback address 127.0.0.2");
    }
    let builder = Cluster::with_shards(3).set("cluster-announce-hostname", "localhost");
    let mut cluster = builder.start_apart();
    for server in cluster.iter_mut() {
        server.ip = elsewhere.into();
        server.restart();
    }
    cluster.form();
    write_keys(&cluster, "key", 100);
    wait_until("all know every hostname", || {
        let view = |server: &Server| server.client().text(&["CLUSTER", "NODES"]);
        cluster.iter().all(|server| view(server).matches("localhost").count() == 3)
    });
    for server in cluster.iter() {
        server.client().ok(&["CLUSTER", "SAVECONFIG"]);
        server.client().ok(&["SAVE"]);
    }

    cluster.iter_mut().for_each(Server::kill);
    for server in cluster.iter_mut() {
        server.ip = Ipv4Addr::LOCALHOST.into();
        server.restart();
    }
    cluster.wait_until_settled();
    let moved = cluster[1].client().error(&["GET", "b"]);
    assert_eq!(moved, format!("MOVED 3300 {}", cluster[0].address()));
    verify_keys(&cluster, "key", 100);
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

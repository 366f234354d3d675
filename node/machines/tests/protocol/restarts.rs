//! Nodes that come back, with less than they had or at another address.

use slotwise_machines::{Client, Host};
use slotwise_slot::Slot;

use crate::cluster::{Cluster, ask, cut, field, heal, id, ms, must, tag, wait};

#[test]
fn a_primary_that_restarts_empty_yields_to_its_replica() {
    // With fewer than three shards, nothing but the primary's own request can start an election.
    for shards in 1..=3 {
        Cluster::with_shards(shards).replicas(1).tell(async |cluster| {
            let (primary, replica) = cluster.shard(0).await;
            let write = cluster.write(primary).await.unwrap();
            cluster.until_quiet().await;
            cluster.restart_without_data(primary);
            let is_quiet = async || {
                assert!(!cluster.takes_writes(primary).await);
                cluster.is_quiet().await
            };
            cluster.until("the cluster is quiet", is_quiet).await;
            assert_eq!(cluster.owner_of(Slot::FIRST).await, replica);
            assert_eq!(cluster.data(primary).await, [write]);
        });
    }
}

#[test]
fn an_empty_primary_waits_for_an_absent_replica() {
    let builder = Cluster::with_shards(3).replicas(1);
    builder.switch("cluster-allow-reads-when-down", true).tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        let write = cluster.write(primary).await.unwrap();
        cluster.until_quiet().await;
        replica.kill();
        cluster.restart_without_data(primary);
        wait(120_000).await;
        assert_eq!(field(primary, "cluster_awaited_node").await, id(replica));
        let refusal = ask(primary, "PSYNC ? -1").await.unwrap_err();
        assert!(refusal.starts_with("NOMASTERLINK"), "{refusal}");
        let read = ask(primary, &format!("GET {}", tag(Slot::FIRST))).await;
        assert_eq!(read, Err("CLUSTERDOWN The cluster is down".into()));

        cluster.restart(replica);
        cluster.until_quiet().await;
        assert_eq!(cluster.data(cluster.owner_of(Slot::FIRST).await).await, [write]);
    });
}

#[test]
fn an_empty_primary_serves_once_no_replica_can_have_data() {
    for forgets in [false, true] {
        Cluster::with_shards(3).replicas(1).tell(async move |cluster| {
            let (primary, replica) = cluster.shard(0).await;
            cluster.write(primary).await.unwrap();
            replica.kill();
            cluster.restart_without_data(primary);
            if forgets {
                Client::when_ready(primary).await.must(&["CLUSTER", "FORGET", &id(replica)]).await;
            } else {
                cluster.restart_without_data(replica);
            }
            cluster.until_quiet().await;
            assert!(cluster.takes_writes(primary).await);
        });
    }
}

#[test]
fn a_primary_without_replicas_may_restart_without_taking_the_others_down() {
    Cluster::with_shards(3).tell(async |cluster| {
        let (primary, other) = (cluster.nodes[0], cluster.nodes[2]);
        primary.kill();
        wait(5000).await;
        assert!(cluster.takes_writes(other).await);
        cluster.restart(primary);
        let took = cluster.until_serving(primary).await;
        assert!((2000..2100).contains(&took), "{took}");
    });
}

#[test]
fn a_replaced_primary_that_restarts_alone_takes_no_writes() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        cluster.write(primary).await.unwrap();
        primary.kill();
        cluster.until_quiet().await;
        cluster.isolate(&[primary]);
        cluster.restart(primary);
        for _ in 0..300 {
            wait(100).await;
            assert!(!cluster.takes_writes(primary).await);
        }
        heal();
        cluster.until_quiet().await;
        assert_eq!(cluster.replicas_of(replica).await, [primary]);
    });
}

#[test]
fn hostnames_heal_a_cluster_in_which_every_node_has_moved() {
    for reuses_addresses in [false, true] {
        Cluster::with_shards(3).replicas(1).hostnames(true).tell(async move |cluster| {
            let write = cluster.write(cluster.nodes[0]).await.unwrap();
            wait(1000).await;
            cluster.nodes.iter().copied().for_each(Host::kill);
            match reuses_addresses {
                true => cluster.nodes.windows(2).for_each(|pair| pair[0].swap_addresses(pair[1])),
                false => cluster.nodes.iter().copied().for_each(Host::change_address),
            }
            cluster.nodes.iter().for_each(|&node| cluster.restart(node));
            let took = cluster.until_quiet().await;
            assert!(took < 3000, "{took}");

            let owner = cluster.owner_of(Slot::FIRST).await;
            assert_eq!(cluster.data(owner).await, [write]);
            let other = cluster.owner_of(Slot::LAST).await;
            let moved = ask(other, &format!("GET {}", tag(Slot::FIRST))).await;
            assert_eq!(moved, Err(format!("MOVED 0 {}", owner.address())));
        });
    }
}

#[test]
fn a_restarted_primary_gives_up_on_an_heir_that_cannot_catch_up() {
    Cluster::with_shards(1).replicas(2).tell(async |cluster| {
        let [primary, behind, ahead] = cluster.nodes[..] else { unreachable!() };
        cut(primary, behind);
        let first = cluster.write(primary).await.unwrap();
        let older_files = primary.files();
        let second = cluster.write(primary).await.unwrap();
        wait(100).await;
        primary.power_off();
        primary.set_files(older_files);
        heal();
        // It feeds nobody, so the replica that answers first stays behind.
        ahead.freeze(ms(1000));
        cluster.restart(primary);
        assert!(cluster.until_quiet().await < 5000);
        assert_eq!(cluster.owner_of(Slot::FIRST).await, ahead);
        assert_eq!(cluster.data(primary).await, [first, second]);
    });
}

#[test]
fn a_restarted_primary_does_not_take_up_the_term_of_its_successor() {
    for seed in 0..5 {
        Cluster::with_shards(3).replicas(1).seed(seed).tell(async |cluster| {
            let (primary, successor) = cluster.shard(0).await;
            primary.kill();
            cluster.until_quiet().await;
            let write = cluster.write(successor).await.unwrap();
            // It hears only from one that it still knows as its replica.
            for &other in cluster.nodes.iter().filter(|&&other| other != successor) {
                cut(other, primary);
            }
            cluster.restart(primary);
            wait(5000).await;
            assert_eq!(cluster.logged(primary, "No replica has more data"), None);
            heal();
            cluster.until_quiet().await;
            must(primary, "CLUSTER FAILOVER").await;
            cluster.until_serving(primary).await;
            assert_eq!(cluster.data(primary).await, [write]);
        });
    }
}

#[test]
fn a_shard_waits_for_a_primary_that_stopped_ahead_of_its_replica() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        cluster.isolate(&[replica]);
        let write = cluster.write(primary).await.unwrap();
        primary.terminate();
        cluster.until("it has stopped", async || !primary.is_running()).await;
        heal();
        wait(60_000).await;
        assert!(!cluster.takes_writes(replica).await);
        cluster.restart(primary);
        cluster.until_quiet().await;
        assert_eq!(cluster.data(replica).await, [write]);
    });
}

#[test]
fn of_two_replicas_only_the_one_that_has_the_last_writes_succeeds_a_stopped_primary() {
    for may_stand in [true, false] {
        Cluster::with_shards(3).replicas(2).tell(async move |cluster| {
            let primary = cluster.nodes[0];
            let [level, laggard] = cluster.replicas_of(primary).await[..] else { panic!("two") };
            if !may_stand {
                must(level, "CONFIG SET cluster-replica-no-failover yes").await;
            }
            cluster.isolate(&[laggard]);
            let write = cluster.write(primary).await.unwrap();
            _ = ask(primary, "SHUTDOWN").await;
            cluster.until("it has stopped", async || !primary.is_running()).await;
            heal();
            wait(60_000).await;
            assert_eq!(cluster.takes_writes(level).await, may_stand);
            assert!(!cluster.takes_writes(laggard).await);
            cluster.restart(primary);
            cluster.until_quiet().await;
            assert_eq!(cluster.data(laggard).await, [write]);
        });
    }
}

#[test]
fn a_lone_primary_names_no_heir_while_a_silent_member_may_have_been_promoted() {
    Cluster::with_shards(1).replicas(2).tell(async |cluster| {
        let primary = cluster.nodes[0];
        let [promoted, other] = cluster.replicas_of(primary).await[..] else { panic!("two") };
        let first = cluster.write(primary).await.unwrap();
        wait(100).await;
        primary.kill();
        cluster.isolate(&[promoted]);
        must(promoted, "CLUSTER FAILOVER TAKEOVER").await;
        cluster.until_serving(promoted).await;
        let second = cluster.write(promoted).await.unwrap();
        cluster.restart_without_data(primary);
        wait(60_000).await;
        assert!(!cluster.takes_writes(other).await);
        heal();
        cluster.until_quiet().await;
        assert_eq!(cluster.data(other).await, [first, second]);
    });
}

#[test]
fn an_aof_whose_sync_failed_is_written_anew_by_the_next_process() {
    Cluster::with_shards(1).set("appendfsync", "everysec").tell(async |cluster| {
        let node = cluster.nodes[0];
        node.disk_faults(|disk| disk.failing_syncs = u32::MAX);
        let first = cluster.write(node).await.unwrap();
        wait(2000).await;
        node.kill();
        node.disk_faults(|disk| disk.failing_syncs = 0);
        cluster.restart(node);
        cluster.until_serving(node).await;
        let second = cluster.write(node).await.unwrap();
        wait(2000).await;
        node.power_off();
        cluster.restart(node);
        cluster.until_serving(node).await;
        assert_eq!(cluster.data(node).await, [first, second]);
    });
}

//! Networks that lose what is sent.

use slotwise_machines::network::{self, Traffic};
use slotwise_machines::{Host, elections};
use slotwise_slot::Slot;

use crate::cluster::{Builder, Cluster, cut, heal, id, meet, must, tag, view, wait};

#[test]
fn a_primary_in_a_minority_stops_before_it_is_replaced_and_rejoins_as_a_replica() {
    for seed in 0..20 {
        let builder = Cluster::with_shards(3).replicas(1).seed(seed).node_timeout(2000);
        builder.tell(async move |cluster| {
            let (primary, replica) = cluster.shard(0).await;
            wait(seed * 37).await;
            cluster.isolate(&[primary]);
            wait(2000).await;
            let serves = async |node| cluster.takes_writes(node).await;
            assert_eq!(tokio::join!(serves(primary), serves(replica)), (false, false));
            cluster.until_serving(replica).await;
            heal();
            let is_quiet = async || {
                assert!(!serves(primary).await);
                cluster.is_quiet().await
            };
            cluster.until("the cluster is quiet", is_quiet).await;
            assert_eq!(cluster.replicas_of(replica).await, [primary]);
        });
    }
}

#[test]
fn a_primary_that_comes_back_from_a_minority_waits_before_it_serves() {
    Cluster::with_shards(3).node_timeout(2000).tell(async |cluster| {
        let primary = cluster.nodes[0];
        cluster.isolate(&[primary]);
        wait(10_000).await;
        heal();
        let took = cluster.until_serving(primary).await;
        assert!((1900..3500).contains(&took), "{took}");
    });
}

#[test]
fn a_link_that_loses_packets_one_way_is_replaced_before_anyone_is_suspected() {
    Cluster::with_shards(3).replicas(1).node_timeout(2000).tell(async |cluster| {
        let (from, to) = (cluster.nodes[0], cluster.nodes[2]);
        // The direction, the peer and the time of creation.
        let links = async || {
            let links = must(to, "CLUSTER LINKS").await;
            Vec::from_iter(
                links.as_items().unwrap().iter().map(|it| it.as_items().unwrap()[..6].to_vec()),
            )
        };
        let before = links().await;
        network::swallow(Traffic::Bus, from, to);
        for _ in 0..200 {
            wait(50).await;
            assert!(cluster.takes_writes(from).await && cluster.takes_writes(to).await);
        }
        assert!(cluster.nodes.iter().all(|&node| cluster.logged(node, "Suspecting").is_none()));
        cluster.until_quiet().await;
        let after = links().await;
        assert_eq!(after.len(), before.len());
        assert_eq!(after.iter().filter(|link| !before.contains(link)).count(), 1);
    });
}

#[test]
fn one_primary_cannot_fail_another_alone() {
    Cluster::with_shards(3).replicas(1).node_timeout(1000).tell(async |cluster| {
        let (accused, accuser) = (cluster.nodes[0], cluster.nodes[2]);
        cut(accused, accuser);
        wait(60_000).await;
        assert!(!view(accuser).await.member(accused).is_up());
        assert!(cluster.takes_writes(accused).await && cluster.takes_writes(accuser).await);
        assert_eq!(elections::tally().votes, 0);
    });
}

#[test]
fn reset_links_are_no_sign_of_a_crash() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        for _ in 0..50 {
            for (index, &one) in cluster.nodes.iter().enumerate() {
                for ends in cluster.nodes[..index].iter().map(|&other| [one, other]) {
                    network::reset_links(Traffic::Bus, ends, &ends);
                }
            }
            wait(7).await;
        }
        wait(1000).await;
        assert!(cluster.is_quiet().await);
        assert_eq!(elections::tally().votes, 0);
    });
}

/// Three shards with replicas, and two primaries without slots, which are returned.
async fn with_two_new_shards(cluster: &Cluster) -> [Host; 2] {
    let new = [cluster.nodes[4], cluster.nodes[5]];
    for node in new {
        must(node, "CLUSTER RESET").await;
        meet(node, cluster.nodes[0]).await;
    }
    wait(5000).await;
    new
}

fn loose() -> Builder {
    let builder = Cluster::with_shards(3).replicas(1).node_timeout(4000);
    builder
        .switch("cluster-require-full-coverage", false)
        .switch("cluster-allow-replica-migration", false)
}

#[test]
fn a_move_in_a_minority_does_not_win_against_the_writes_of_the_majority() {
    loose().tell(async |cluster| {
        let ((source, successor), new) =
            (cluster.shard(0).await, with_two_new_shards(&cluster).await);
        cluster.isolate(&[source, new[0], new[1]]);
        for (slot, target) in new.into_iter().enumerate() {
            must(
                source,
                &format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", id(target)),
            )
            .await;
            wait(500).await;
        }
        cluster.until_serving(successor).await;
        let keys = [0, 1].map(|slot| tag(Slot::new(slot).unwrap()));
        for key in &keys {
            must(successor, &format!("SET {key} kept")).await;
        }
        heal();
        wait(20_000).await;
        for key in &keys {
            assert_eq!(must(successor, &format!("GET {key}")).await.as_str(), Some("kept"));
        }
    });
}

#[test]
fn seats_that_were_made_in_a_minority_do_not_make_it_a_majority() {
    loose().tell(async |cluster| {
        let ((source, successor), new) =
            (cluster.shard(0).await, with_two_new_shards(&cluster).await);
        cluster.isolate(&[source, new[0], new[1]]);
        for (slot, target) in (1..).zip(new) {
            must(target, &format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source))).await;
            must(target, &format!("CLUSTER SETSLOT {slot} NODE {}", id(target))).await;
        }
        cluster.until_serving(successor).await;
        for _ in 0..20 {
            assert!(!cluster.takes_writes(source).await);
            wait(500).await;
        }
    });
}

#[test]
fn a_replica_that_missed_a_new_shard_is_elected_all_the_same() {
    Cluster::with_shards(2).replicas(1).node_timeout(2000).tell(async |cluster| {
        let ((primary, replica), (other, new)) = (cluster.shard(0).await, cluster.shard(1).await);
        must(new, "CLUSTER RESET").await;
        meet(new, other).await;
        wait(5000).await;
        cluster.isolate(&[replica]);
        must(other, &format!("CLUSTER MIGRATESLOTS SLOTSRANGE 16383 16383 NODE {}", id(new))).await;
        wait(1000).await;
        primary.power_off();
        heal();
        cluster.until_serving(replica).await;
    });
}

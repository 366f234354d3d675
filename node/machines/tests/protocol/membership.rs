//! Joining, leaving, and staying apart.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use slotwise_machines::Host;
use slotwise_slot::Slot;

use crate::cluster::{Cluster, field, id, meet, must, view, wait};

#[test]
fn sixty_nodes_know_each_other_in_a_few_round_trips_whoever_meets_whom() {
    let shapes: [fn(usize) -> (usize, usize); 4] =
        [|n| (n, 0), |n| (0, n), |n| (n, n - 1), |n| (n / 2, n)];
    for shape in shapes {
        Cluster::with_shards(60).tell_apart(async move |cluster| {
            cluster.give_slots().await;
            let nodes = &cluster.nodes;
            join_all((1..60).map(shape).map(|(from, to)| meet(nodes[from], nodes[to]))).await;
            wait(590).await;
            assert!(cluster.is_quiet().await);
        });
    }
}

#[test]
fn primaries_with_one_config_epoch_end_with_different_ones() {
    Cluster::with_shards(20).tell_apart(async |cluster| {
        for (index, &node) in cluster.nodes.iter().enumerate() {
            let slots = Slot::all().skip(index).step_by(20).map(|slot| format!(" {slot}"));
            must(node, &format!("CLUSTER ADDSLOTS{}", slots.collect::<String>())).await;
            meet(node, cluster.nodes[0]).await;
        }
        wait(990).await;
        let views = cluster.views().await;
        let epochs = BTreeSet::from_iter(views.iter().map(|(_, view)| view.myself().config_epoch));
        assert_eq!(epochs.len(), 20);
        assert!(cluster.is_quiet().await);
    });
}

#[test]
fn a_meet_that_nobody_answers_is_dropped() {
    Cluster::with_shards(1).tell(async |cluster| {
        let (node, nobody) = (cluster.nodes[0], Host::add());
        nobody.power_off();
        meet(node, nobody).await;
        assert_eq!(view(node).await.members.len(), 2);
        wait(16_000).await;
        assert_eq!(view(node).await.members.len(), 1);
    });
}

#[test]
fn one_forget_reaches_everyone_and_gossip_does_not_undo_it() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        let id = id(replica);
        must(primary, &format!("CLUSTER FORGET {id}")).await;
        for pause in [100, 200_000] {
            wait(pause).await;
            let knowing = cluster.views().await.into_iter().filter(|(_, it)| it.get(&id).is_some());
            assert_eq!(Vec::from_iter(knowing.map(|(node, _)| node)), [replica]);
        }
    });
}

#[test]
fn a_hard_reset_makes_a_new_node_that_can_join_again() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        let (primary, node) = cluster.shard(0).await;
        let old_id = id(node);
        must(node, "CLUSTER RESET HARD").await;
        wait(20_000).await;
        let own = view(node).await;
        assert!(own.members.len() == 1 && own.myself().id != old_id);
        assert_eq!(field(node, "cluster_current_epoch").await, "0");
        assert!(view(primary).await.get(&old_id).unwrap().is("noaddr"));
        meet(node, primary).await;
        cluster.until_quiet().await;
    });
}

#[test]
fn clusters_stay_apart_when_one_gets_an_address_of_the_other() {
    for has_identities in [false, true] {
        let builder = move |name| {
            let identity = if has_identities { name } else { "" };
            Cluster::with_shards(3).replicas(1).set("cluster-identity", identity)
        };
        builder("red").tell(async move |red| {
            let blue = builder("blue").start().await;
            blue.form().await;
            let (lost, mover, heir) = (red.nodes[0], blue.nodes[0], red.nodes[3]);
            // The numbers of the two writes must differ.
            assert_eq!(blue.write(blue.nodes[3]).await, None);
            let writes = (red.write(lost).await.unwrap(), blue.write(mover).await.unwrap());
            wait(1000).await;

            lost.power_off();
            mover.kill();
            mover.swap_addresses(lost);
            lost.change_address();
            blue.restart(mover);
            if has_identities {
                meet(red.nodes[1], blue.nodes[1]).await;
            }
            wait(120_000).await;
            let views = red.views().await.into_iter().chain(blue.views().await);
            assert_eq!(Vec::from_iter(views.map(|(_, view)| view.members.len())), [6; 11]);
            assert!(red.takes_writes(heir).await);
            assert_eq!(red.data(heir).await, [writes.0]);
            assert_eq!(blue.data(mover).await, [writes.1]);
        });
    }
}

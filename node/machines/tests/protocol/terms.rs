//! Histories that may have forked, and claims that are heard late.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use slotwise_cluster::Term;
use slotwise_cluster::wire::{Body, Mark, Message, frame_length};
use slotwise_machines::{Host, elections, network, now};
use slotwise_slot::Slot;

use crate::cluster::{Builder, Cluster, cut, field, heal, id, ms, must, view, wait};

fn three_shards() -> Builder {
    Cluster::with_shards(3).replicas(1).node_timeout(2000)
}

async fn term(node: Host) -> Term {
    Term::parse(&field(node, "history_term").await).unwrap()
}

/// These nodes name no terms and vote for no primary, as an earlier release would. It must come
/// before any link is made, because it keeps heartbeats from being compacted.
fn pose_as_older(older: Vec<Host>) {
    network::rewrite_bus(move |from, to, bytes| {
        let written = std::mem::take(bytes);
        let mut rest = &written[..];
        while let Some(length) = frame_length(rest).unwrap() {
            let mut message = Message::decode(rest.split_off(..length).unwrap()).unwrap();
            let header = &mut message.header;
            header.mark = header.mark.map(|mark| Mark { reads_compact: false, ..mark });
            if older.contains(&from) {
                let plain = |mark| Mark { term: None, doubts: false, outvoted: false, ..mark };
                header.mark = header.mark.map(plain);
            }
            let is_incumbent = message.body == Body::VoteRequest && header.primary.is_none();
            if !(is_incumbent && older.contains(&to)) {
                bytes.extend(message.encode());
            }
        }
    });
}

#[test]
fn a_primary_whose_successor_got_votes_goes_on_in_a_new_term() {
    for has_older_voters in [false, true] {
        three_shards().tell_apart(async move |cluster| {
            let voters = &cluster.nodes[1..3];
            if has_older_voters {
                pose_as_older(voters.into());
            }
            cluster.form().await;
            let (primary, replica) = cluster.shard(0).await;
            let before = term(primary).await;
            // A handover in which the primary votes, and the replica hears no other voter.
            voters.iter().for_each(|&voter| cut(voter, replica));
            must(replica, "CLUSTER FAILOVER").await;
            wait(6000).await;
            assert!(!cluster.takes_writes(primary).await);
            heal();
            assert!(cluster.until_serving(primary).await < 5000);
            assert!(term(primary).await.epoch() > before.epoch());
        });
    }
}

#[test]
fn a_replica_that_missed_a_restart_of_its_primary_waits_for_it() {
    three_shards().tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        cluster.isolate(&[replica]);
        // After a crash, it would wait for the replica.
        primary.terminate();
        cluster.until("it has stopped", async || !primary.is_running()).await;
        cluster.restart(primary);
        cluster.until_serving(primary).await;
        let write = cluster.write(primary).await.unwrap();
        primary.power_off();
        wait(5000).await;
        heal();
        wait(60_000).await;
        assert_eq!(field(replica, "cluster_awaited_node").await, id(primary));
        assert_eq!(elections::tally().elections, 0);

        cluster.restart(primary);
        cluster.until_quiet().await;
        assert_eq!(cluster.data(replica).await, [write]);
    });
}

#[test]
fn a_replica_that_changed_shard_unheard_does_not_depose_its_old_primary() {
    Cluster::with_shards(5).replicas(1).tell(async |cluster| {
        let ((old, replica), new) = (cluster.shard(0).await, cluster.nodes[1]);
        let write = cluster.write(old).await.unwrap();
        old.kill();
        must(replica, &format!("CLUSTER REPLICATE {}", id(new))).await;
        let has_synced = async || field(replica, "replica_is_current").await == "1";
        cluster.until("it has synced", has_synced).await;
        wait(200).await;
        must(replica, "CLUSTER FAILOVER").await;
        cluster.until_serving(replica).await;
        cluster.restart(old);
        cluster.until_quiet().await;
        assert_eq!(cluster.owner_of(Slot::FIRST).await, old);
        assert_eq!(cluster.data(old).await, [write]);
    });
}

#[test]
fn a_slot_that_only_its_source_knew_a_deposed_primary_had_goes_to_the_successor() {
    Cluster::with_shards(5).replicas(1).node_timeout(2000).tell(async |cluster| {
        let (source, witness) = cluster.shard(0).await;
        let (target, successor) = cluster.shard(1).await;
        cluster.isolate(&[source, witness, target]);
        must(target, &format!("CLUSTER SETSLOT 0 IMPORTING {} TIMEOUT 10", id(source))).await;
        must(target, &format!("CLUSTER SETSLOT 0 NODE {} TIMEOUT 10", id(target))).await;
        let has_let_go = async || view(source).await.owner(Slot::FIRST) == Some(&id(target));
        cluster.until("the source lets go", has_let_go).await;
        cluster.until("it is elected", async || view(successor).await.myself().is_voter()).await;
        heal();
        cluster.until_quiet().await;
        assert_eq!(cluster.owner_of(Slot::FIRST).await, successor);
        assert_eq!(cluster.replicas_of(successor).await, [target]);
    });
}

/// From the moment at which the primary stops serving to that at which its replica starts.
fn outage(stop: fn(Host), distance: Duration, sync: Duration) -> Duration {
    let outage = Rc::new(Cell::new(Duration::ZERO));
    let measured = Rc::clone(&outage);
    three_shards().tell(async move |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        network::set_distance(distance);
        for node in &cluster.nodes {
            node.disk_faults(|disk| (disk.sync_time, disk.least_sync_time) = (ms(0), sync));
        }
        let stopped = now();
        stop(primary);
        cluster.until_serving(replica).await;
        measured.set(now() - cluster.logged(primary, "Pausing writes").unwrap_or(stopped));
    });
    outage.get()
}

#[test]
fn a_failover_waits_for_few_saves_and_few_packets() {
    // The packets, and the saves, that follow one another. A save syncs a file and its folder.
    let steps = |stop| {
        [outage(stop, ms(10), ms(0)), outage(stop, ms(0), ms(5))].map(|it| it.as_millis() / 10)
    };
    assert_eq!([steps(Host::kill), steps(Host::terminate)], [[8, 3], [5, 3]]);
}

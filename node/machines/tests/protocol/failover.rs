//! Elections, manual failovers and handovers.

use slotwise_machines::network::{self, Fault, Traffic, Trouble};
use slotwise_machines::{Host, elections, now};
use slotwise_slot::Slot;

use crate::cluster::{Cluster, ask, cut, field, heal, id, ms, must, tag, view, wait};

const FAILOVER: &str = "CLUSTER FAILOVER";

#[test]
fn a_crashed_primary_is_replaced_without_waiting_for_the_node_timeout() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        primary.kill();
        assert!(cluster.until_serving(replica).await < 50);
    });
}

#[test]
fn a_silent_primary_gets_the_whole_node_timeout_and_little_more() {
    Cluster::with_shards(3).replicas(1).node_timeout(2000).tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        primary.freeze(ms(1900));
        wait(10_000).await;
        assert_eq!(elections::tally().elections, 0);

        primary.power_off();
        let outage = cluster.until_serving(replica).await;
        assert!((2000..2300).contains(&outage), "{outage}");
    });
}

#[test]
fn the_freshest_replica_wins() {
    for seed in 0..9 {
        Cluster::with_shards(3).replicas(3).seed(seed).tell(async move |cluster| {
            let (primary, _) = cluster.shard(0).await;
            let mut replicas = cluster.replicas_of(primary).await;
            let freshest = replicas.remove(seed as usize % 3);
            replicas.iter().for_each(|&replica| cut(primary, replica));
            let write = cluster.write(primary).await.unwrap();
            wait(10).await;
            primary.kill();
            // Or the write that was held up would still arrive.
            for replica in replicas {
                network::reset_links(Traffic::Replication, [primary, replica], &[replica]);
                network::lose_links(Traffic::Replication, [primary, replica]);
            }
            heal();
            cluster.until_quiet().await;
            assert_eq!(cluster.owner_of(Slot::FIRST).await, freshest);
            assert_eq!(cluster.data(freshest).await, [write]);
        });
    }
}

#[test]
fn a_replica_that_never_finished_a_sync_does_not_stand() {
    Cluster::with_shards(3).replicas(1).node_timeout(1000).tell(async |cluster| {
        let (from, to) = cluster.shard(0).await;
        must(from, &format!("SET {} {}", tag(Slot::FIRST), incompressible())).await;
        network::add(Fault {
            traffic: Traffic::Replication,
            from,
            to,
            trouble: Trouble::Slow(2000),
        });
        cluster.restart_without_data(to);
        wait(2000).await;
        assert_eq!(field(to, "master_sync_in_progress").await, "1");
        from.kill();
        wait(120_000).await;
        assert!(view(to).await.member(from).is("fail"));
        assert_eq!(cluster.owner_of(Slot::FIRST).await, from);
    });
}

/// More than the network holds, so that a sync cannot end after its primary has.
fn incompressible() -> String {
    (0..200_000).map(|_| fastrand::alphanumeric()).collect()
}

#[test]
fn a_replica_that_has_just_changed_shard_reports_no_offset_and_does_not_stand() {
    Cluster::with_shards(3).replicas(1).node_timeout(1000).tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        let (other_primary, newcomer) = cluster.shard(1).await;
        cluster.write(other_primary).await.unwrap();
        wait(2000).await;
        assert!(view(other_primary).await.member(newcomer).offset > 0);
        replica.kill();
        must(newcomer, &format!("CLUSTER REPLICATE {}", id(primary))).await;
        primary.kill();
        wait(120_000).await;
        assert_eq!(view(other_primary).await.member(newcomer).offset, 0);
        assert_eq!(cluster.owner_of(Slot::FIRST).await, primary);
    });
}

#[test]
fn a_replica_whose_data_is_too_old_stands_only_when_forced() {
    let builder = Cluster::with_shards(3).replicas(1).node_timeout(1000);
    // A replica takes a silent link for a live one until this has passed.
    builder.set("repl-timeout", "12").tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        cut(primary, replica);
        wait(40_000).await;
        primary.kill();
        wait(30_000).await;
        assert!(cluster.logged(replica, "its data is too old").is_some());
        assert!(ask(replica, FAILOVER).await.unwrap_err().contains("Master is down or failed"));
        must(replica, "CLUSTER FAILOVER FORCE").await;
        cluster.until_quiet().await;
        assert_eq!(cluster.owner_of(Slot::FIRST).await, replica);
    });
}

#[test]
fn shards_that_fail_together_take_turns() {
    for seed in 0..4 {
        let builder = Cluster::with_shards(15).replicas(1).seed(seed).node_timeout(2000);
        builder.tell(async move |cluster| {
            let (primaries, replicas) = (&cluster.nodes[..7], &cluster.nodes[15..22]);
            let crash = if seed % 2 == 0 { Host::kill } else { Host::power_off };
            primaries.iter().copied().for_each(crash);
            cluster.until("one shard recovers", async || elections::tally().elections > 0).await;
            let took = cluster.until_quiet().await;
            assert!(took < 1000, "it took {took} ms");
            for &replica in replicas {
                assert!(cluster.takes_writes(replica).await);
            }
        });
    }
}

#[test]
fn a_shard_fails_over_again_as_fast_as_the_first_time() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        for _ in 0..4 {
            let (primary, replica) = cluster.shard(0).await;
            primary.kill();
            let outage = cluster.until_serving(replica).await;
            cluster.restart(primary);
            let rejoining = cluster.until_quiet().await;
            assert!(outage < 50 && rejoining < 500, "{outage} and {rejoining} ms");
        }
    });
}

#[test]
fn a_new_primary_does_not_cast_its_shards_vote_a_second_time() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        primary.kill();
        cluster.until_quiet().await;
        let vote = format!(" lastVoteEpoch {} ", view(replica).await.myself().config_epoch);
        let saved = &replica.files()[std::path::Path::new("/data/nodes.conf")];
        assert!(String::from_utf8_lossy(saved).contains(&vote));
    });
}

#[test]
fn the_vote_of_a_primary_that_has_since_been_replaced_does_not_count() {
    Cluster::with_shards(3).replicas(1).node_timeout(60_000).tell(async |cluster| {
        let ((primary, candidate), (_, heir)) = (cluster.shard(0).await, cluster.shard(1).await);
        let late_voter = cluster.nodes[2];
        let votes = async || field(candidate, "cluster_stats_messages_auth-ack_received").await;
        cut(candidate, primary);
        cut(late_voter, candidate);
        must(candidate, "CLUSTER FAILOVER FORCE").await;
        cluster.until("it has one vote", async || votes().await == "1").await;
        // It may stand again, but nobody hears of that.
        cluster.nodes.iter().for_each(|&other| cut(candidate, other));
        must(heir, FAILOVER).await;
        let is_replaced = async || view(candidate).await.member(heir).is_voter();
        cluster.until("it hears that its voter was replaced", is_replaced).await;
        network::mend(|fault| fault.from == late_voter);
        cluster.until("it has another vote", async || votes().await == "2").await;
        wait(100).await;
        assert!(!view(candidate).await.myself().is_voter());
    });
}

#[test]
fn overlapping_manual_failovers_make_one_handover() {
    for seed in 0..10 {
        Cluster::with_shards(3).replicas(2).seed(seed).tell(async |cluster| {
            let replicas = cluster.replicas_of(cluster.nodes[0]).await;
            for replica in [replicas[0], replicas[1], replicas[0]] {
                must(replica, FAILOVER).await;
            }
            wait(30_000).await;
            assert_eq!(elections::tally().elections, 1);
            assert_eq!(cluster.replicas_of(cluster.owner_of(Slot::FIRST).await).await.len(), 2);
        });
    }
}

#[test]
fn a_manual_failover_that_cannot_win_lets_writes_resume() {
    Cluster::with_shards(3).replicas(1).node_timeout(60_000).tell(async |cluster| {
        let (primary, replica) = cluster.shard(0).await;
        cluster.nodes[1..3].iter().for_each(|&voter| cut(replica, voter));
        must(replica, FAILOVER).await;
        wait(9000).await;
        assert!(!cluster.takes_writes(primary).await);
        wait(2000).await;
        cluster.write(primary).await.unwrap();
        heal();
        wait(10_000).await;
        assert_eq!(cluster.owner_of(Slot::FIRST).await, primary);
    });
}

#[test]
fn a_primary_that_cannot_tell_whether_its_replica_won_waits_for_a_majority() {
    for is_replica_with_it in [true, false] {
        Cluster::with_shards(3).replicas(1).node_timeout(60_000).tell(async move |cluster| {
            let (primary, replica) = cluster.shard(0).await;
            network::set_distance(ms(10));
            must(replica, FAILOVER).await;
            cluster.until("it pauses", async || cluster.logged(primary, "Pausing").is_some()).await;
            if is_replica_with_it {
                cluster.isolate(&[primary, replica]);
            } else {
                // The replica still hears where the writes end, and wins without the primary's vote.
                wait(15).await;
                cluster.isolate(&[primary]);
            }
            for _ in 0..300 {
                wait(80).await;
                assert!(!cluster.takes_writes(primary).await);
            }
            heal();
            cluster.until_quiet().await;
            assert_eq!(cluster.owner_of(Slot::FIRST).await == primary, is_replica_with_it);
        });
    }
}

#[test]
fn takeover_needs_no_majority() {
    Cluster::with_shards(3).replicas(1).node_timeout(1000).tell(async |cluster| {
        let shards = [cluster.shard(0).await, cluster.shard(1).await];
        shards.iter().for_each(|(primary, _)| primary.kill());
        wait(30_000).await;
        assert_eq!(elections::tally().elections, 0);
        for (_, replica) in shards {
            must(replica, "CLUSTER FAILOVER TAKEOVER").await;
        }
        cluster.until_quiet().await;
        assert_eq!(cluster.owner_of(Slot::FIRST).await, shards[0].1);
    });
}

#[test]
fn a_primary_hands_over_before_it_stops_whatever_the_number_of_shards() {
    for shards in 1..=3 {
        Cluster::with_shards(shards).replicas(1).tell(async |cluster| {
            let (primary, replica) = cluster.shard(0).await;
            let (mut acknowledged, since) = (Vec::new(), now());
            primary.terminate();
            let has_exited = async || {
                acknowledged.extend(cluster.write(primary).await);
                !primary.is_running()
            };
            cluster.until("the primary exits", has_exited).await;
            let words = format!("Handed the slots over to {}", id(replica));
            assert!(cluster.logged(primary, &words).unwrap() - since < ms(50));
            assert!(!acknowledged.is_empty());
            assert_eq!(cluster.data(replica).await, acknowledged);
        });
    }
}

#[test]
fn a_handover_that_cannot_happen_says_why() {
    let assert_ends_with = |outcome: &'static str, prepare: fn(&[Host])| {
        Cluster::with_shards(3).replicas(1).tell(async move |cluster| {
            let primary = cluster.nodes[0];
            prepare(&cluster.nodes);
            wait(100).await;
            primary.terminate();
            cluster.until("the primary exits", async || !primary.is_running()).await;
            assert!(cluster.logged(primary, &format!("without a handover: {outcome}")).is_some());
        });
    };
    assert_ends_with("NoReplica", |nodes| nodes[3].terminate());
    assert_ends_with("TimedOut", |nodes| nodes[3].freeze(ms(60_000)));
    assert_ends_with("NoQuorum", |nodes| nodes[1..3].iter().for_each(|voter| voter.kill()));
}

#[test]
fn one_spare_replica_moves_to_an_orphaned_primary() {
    for is_allowed in [true, false] {
        let builder = Cluster::with_shards(3).replicas(2);
        builder.switch("cluster-allow-replica-migration", is_allowed).tell(async move |cluster| {
            let orphan = cluster.nodes[0];
            cluster.replicas_of(orphan).await.into_iter().for_each(Host::kill);
            wait(4000).await;
            assert_eq!(cluster.replicas_of(orphan).await, []);
            wait(60_000).await;
            assert_eq!(cluster.replicas_of(orphan).await.len(), usize::from(is_allowed));
        });
    }
}

//! The change of owner that ends an atomic move, and a target that dies in the middle of it.

use slotwise_machines::network::{self, Fault, Traffic, Trouble};
use slotwise_machines::{Host, log};
use slotwise_slot::Slot;

use crate::cluster::{Cluster, ask, cut, exchange, heal, id, ms, must, tag, view, wait};

const SLOT: Slot = Slot::FIRST;
const CLAIM: &str = "Taking the slots 0 from node";

/// Puts a key in the slot, and starts to move it.
async fn start_move(source: Host, target: Host) {
    must(source, &format!("SET {} kept", tag(SLOT))).await;
    must(source, &format!("CLUSTER MIGRATESLOTS SLOTSRANGE 0 0 NODE {}", id(target))).await;
}

async fn until_claimed(cluster: &Cluster, target: Host) {
    cluster.until("it claims", async || cluster.logged(target, CLAIM).is_some()).await;
}

/// The target takes the slot, which at most the source hears of, and loses power.
async fn take_and_die(cluster: &Cluster, source: Host, target: Host, source_hears: bool) {
    let mut deaf = cluster.nodes.clone();
    deaf.retain(|&other| other != source || !source_hears);
    log::watch(move |host, line| {
        if host == target && line.starts_with(CLAIM) {
            deaf.iter().for_each(|&other| cut(target, other));
        }
    });
    start_move(source, target).await;
    until_claimed(cluster, target).await;
    wait(15).await;
    assert_eq!(view(target).await.owner(SLOT), Some(id(target).as_str()));
    assert_eq!(view(source).await.owner(SLOT) == Some(&id(target)), source_hears);
    target.power_off();
    heal();
}

async fn assert_ends_with(cluster: &Cluster, owner: Host) {
    cluster.until_quiet().await;
    assert_eq!(cluster.owner_of(SLOT).await, owner);
    assert_eq!(must(owner, &format!("GET {}", tag(SLOT))).await.as_str(), Some("kept"));
}

#[test]
fn all_follow_the_target_within_a_round_trip() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        let (source, target) = (cluster.nodes[0], cluster.nodes[1]);
        start_move(source, target).await;
        until_claimed(&cluster, target).await;
        let took = cluster.until_quiet().await;
        assert!(took < 20, "{took}");
        assert_ends_with(&cluster, target).await;
    });
}

#[test]
fn slots_are_not_taken_from_a_source_that_is_being_replaced() {
    Cluster::with_shards(3).replicas(1).node_timeout(1000).tell(async |cluster| {
        let (from, to) = (cluster.nodes[0], cluster.nodes[1]);
        network::add(Fault { traffic: Traffic::Bus, from, to, trouble: Trouble::Cut });
        // The move is so slow that the source is suspected before it gives the order to claim.
        let trouble = Trouble::Late(ms(700));
        network::add(Fault { traffic: Traffic::Replication, from, to, trouble });
        start_move(from, to).await;
        let is_refused = async || cluster.logged(from, "may be about to be replaced").is_some();
        cluster.until("the claim is refused", is_refused).await;
        assert!(!view(to).await.member(from).is_up());
        heal();
        assert_ends_with(&cluster, from).await;
    });
}

#[test]
fn the_successor_of_a_target_gets_a_slot_that_only_the_source_knew_it_had() {
    for seed in 0..10 {
        Cluster::with_shards(5).replicas(1).seed(seed).tell(async |cluster| {
            let (target, successor) = cluster.shard(1).await;
            take_and_die(&cluster, cluster.nodes[0], target, true).await;
            assert_ends_with(&cluster, successor).await;
        });
    }
}

#[test]
fn a_successor_that_was_elected_without_the_slot_is_told_of_it() {
    Cluster::with_shards(5).replicas(1).tell(async |cluster| {
        let (source, (target, successor)) = (cluster.nodes[0], cluster.shard(1).await);
        take_and_die(&cluster, source, target, true).await;
        cut(source, successor);
        cluster.until("it is elected", async || view(successor).await.myself().is_voter()).await;
        assert_ne!(view(successor).await.owner(SLOT), Some(id(successor).as_str()));
        heal();
        assert_ends_with(&cluster, successor).await;
        assert!(cluster.logged(successor, &format!("{CLAIM} {}", id(target))).is_some());
    });
}

#[test]
fn a_claim_that_nobody_heard_loses_to_the_source_that_kept_the_slot() {
    Cluster::with_shards(3).tell(async |cluster| {
        let (source, target) = (cluster.nodes[0], cluster.nodes[2]);
        take_and_die(&cluster, source, target, false).await;
        let has_given_up = async || cluster.logged(source, " has failed: ").is_some();
        cluster.until("the source gives the move up", has_given_up).await;
        assert!(view(source).await.member(target).is("fail"));
        cluster.restart(target);
        assert_ends_with(&cluster, source).await;
    });
}

#[test]
fn a_claim_that_nobody_heard_is_not_made_by_a_target_that_is_back_at_once() {
    for has_data in [false, true] {
        Cluster::with_shards(3).tell(async move |cluster| {
            let (source, target) = (cluster.nodes[0], cluster.nodes[2]);
            take_and_die(&cluster, source, target, false).await;
            if has_data {
                cluster.restart(target)
            } else {
                cluster.restart_without_data(target)
            }
            assert_ends_with(&cluster, source).await;
        });
    }
}

#[test]
fn a_target_that_is_back_at_once_keeps_a_slot_that_its_source_has_let_go() {
    for replicas in [0, 1] {
        let cluster = Cluster::with_shards(5).replicas(replicas).switch("appendonly", true);
        cluster.tell(async move |cluster| {
            let (source, target) = (cluster.nodes[0], cluster.nodes[1]);
            take_and_die(&cluster, source, target, true).await;
            if replicas > 0 {
                cluster.restart_without_data(target)
            } else {
                cluster.restart(target)
            }
            cluster.until_quiet().await;
            let owner = cluster.owner_of(SLOT).await;
            assert_ne!(owner, source);
            assert_ends_with(&cluster, owner).await;
        });
    }
}

async fn open_move(source: Host, target: Host) {
    must(target, &format!("CLUSTER SETSLOT 0 IMPORTING {}", id(source))).await;
    must(source, &format!("CLUSTER SETSLOT 0 MIGRATING {}", id(target))).await;
}

/// Moves the one key by hand, and closes the move on a target that the `deaf` do not hear.
async fn close_unheard(source: Host, target: Host, deaf: &[Host]) {
    let key = tag(SLOT);
    must(source, &format!("SET {key} kept")).await;
    open_move(source, target).await;
    must(source, &format!("MIGRATE {} {} {key} 0 5000", target.ip(), target.address().port()))
        .await;
    wait(2000).await;
    for &to in deaf {
        network::add(Fault { traffic: Traffic::Bus, from: target, to, trouble: Trouble::Cut });
    }
    must(target, &format!("CLUSTER SETSLOT 0 NODE {}", id(target))).await;
    wait(20).await;
}

/// The source ends up above the epoch that the target has taken.
async fn gain_epochs(source: Host, bystander: Host) {
    for node in [bystander, source, bystander, source] {
        must(node, "CLUSTER BUMPEPOCH").await;
        wait(20).await;
    }
}

async fn assert_is_asked_for(cluster: &Cluster, source: Host, target: Host) {
    let get = format!("GET {}", tag(SLOT));
    let has_it = async || {
        let replies = exchange(target, &["ASKING", &get], 1000).await;
        replies.last().and_then(|reply| reply.as_str()) == Some("kept")
    };
    cluster.until("the target serves the key", has_it).await;
    let redirection = ask(source, &get).await.unwrap_err();
    assert!(redirection.ends_with(&target.address().to_string()), "{redirection}");
}

#[test]
fn a_target_at_work_outbids_a_source_that_has_not_heard_it_close_a_move() {
    Cluster::with_shards(5).tell(async |cluster| {
        let (source, target) = (cluster.nodes[0], cluster.nodes[1]);
        close_unheard(source, target, &cluster.nodes).await;
        gain_epochs(source, cluster.nodes[2]).await;
        heal();
        assert_ends_with(&cluster, target).await;
    });
}

#[test]
fn a_target_that_was_away_keeps_the_keys_of_a_move_that_nobody_heard_it_close() {
    for restarts in [false, true] {
        Cluster::with_shards(3).switch("appendonly", true).tell(async move |cluster| {
            let (source, target) = (cluster.nodes[0], cluster.nodes[1]);
            close_unheard(source, target, &cluster.nodes).await;
            if restarts {
                target.kill()
            } else {
                target.freeze(ms(200_000))
            }
            gain_epochs(source, cluster.nodes[2]).await;
            wait(200_000).await;
            heal();
            if restarts {
                cluster.restart(target);
            }
            wait(10_000).await;
            assert_is_asked_for(&cluster, source, target).await;
        });
    }
}

#[test]
fn so_does_a_successor_that_alone_had_heard_it() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        let (source, (target, successor)) = (cluster.nodes[0], cluster.shard(1).await);
        let deaf: Vec<_> = cluster.nodes.iter().copied().filter(|&it| it != successor).collect();
        // Or it would pass the claim on.
        deaf.iter().filter(|&&it| it != target).for_each(|&other| cut(successor, other));
        close_unheard(source, target, &deaf).await;
        target.power_off();
        gain_epochs(source, cluster.nodes[2]).await;
        heal();
        cluster.until("it is elected", async || view(successor).await.myself().is_voter()).await;
        assert_is_asked_for(&cluster, source, successor).await;
    });
}

#[test]
fn the_stale_claim_of_a_source_does_not_win_a_slot_that_is_on_its_way_back() {
    Cluster::with_shards(3).switch("appendonly", true).tell(async |cluster| {
        let (source, target) = (cluster.nodes[0], cluster.nodes[1]);
        close_unheard(source, target, &[source, cluster.nodes[2]]).await;
        source.kill();
        heal();
        must(target, &format!("CLUSTER SETSLOT 0 MIGRATING {}", id(source))).await;
        cluster.restart(source);
        wait(10_000).await;
        assert_eq!(must(target, &format!("GET {}", tag(SLOT))).await.as_str(), Some("kept"));
    });
}

#[test]
fn a_voter_that_could_not_save_for_a_while_backs_a_later_move() {
    Cluster::with_shards(2).tell(async |cluster| {
        let (source, target) = (cluster.nodes[0], cluster.nodes[1]);
        source.disk_faults(|disk| disk.room = Some(0));
        assert!(ask(source, "CLUSTER SAVECONFIG").await.is_err());
        wait(5000).await;
        source.disk_faults(|disk| disk.room = None);
        cluster.until_serving(source).await;
        start_move(source, target).await;
        until_claimed(&cluster, target).await;
        assert_ends_with(&cluster, target).await;
    });
}

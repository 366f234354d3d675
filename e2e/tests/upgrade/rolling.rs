//! Clusters in which members of the release and present ones work together.

use slotwise_e2e::Program;
use slotwise_e2e::workload::{Writer, crash_and_return, wait_until_listed, write_keys};

use crate::released::released;
use crate::*;

/// The primary and the replica of a shard.
fn roles(cluster: &Cluster, shard: usize) -> (usize, usize) {
    if cluster[shard].is_primary() { (shard, shard + 3) } else { (shard + 3, shard) }
}

fn roll(order: [usize; 6]) {
    let mut cluster = cluster().programs([released()]).start();
    fill_shards(&cluster);
    let contents = [0, 1, 2].map(|shard| Content::of(&cluster[shard]));
    let ids: Vec<_> = cluster.iter().map(Server::id).collect();

    let writers = TAGS.map(|tag| Writer::start(&cluster, &format!("{tag}written")));
    for member in order {
        assert!(cluster[member].stop().success());
        cluster[member].program = Program::ours();
        cluster[member].restart();
        cluster.wait_until_settled();
        writers.iter().for_each(Writer::wait_for_progress);
    }
    writers.into_iter().for_each(|writer| writer.verify(&cluster));

    assert_eq!(cluster.iter().map(Server::id).collect::<Vec<_>>(), ids);
    for (shard, content) in contents.iter().enumerate() {
        let (primary, replica) = roles(&cluster, shard);
        content.assert_among(&cluster[primary]);
        assert_copied(&cluster[primary], &cluster[replica]);
    }
}

#[test]
fn a_roll_that_starts_with_the_replicas_loses_no_write() {
    roll([3, 4, 5, 0, 1, 2]);
}

#[test]
fn a_roll_that_starts_with_the_primaries_loses_no_write() {
    roll([0, 1, 2, 3, 4, 5]);
}

/// Primaries 0 and 2 and replica 4 are of the release, so each shard has one member of each kind.
fn mixed() -> Cluster {
    let cluster = cluster().programs([released(), Program::ours()]).start();
    fill_shards(&cluster);
    cluster
}

#[test]
fn each_kind_follows_the_other_by_the_stream_and_by_a_full_sync() {
    let mut cluster = mixed();
    for (primary, replica) in [(0, 3), (1, 4)] {
        assert_copied(&cluster[primary], &cluster[replica]);
        cluster[replica].kill();
        std::fs::remove_dir_all(cluster[replica].folder().join("appendonlydir")).unwrap();
        cluster[replica].restart();
        assert_copied(&cluster[primary], &cluster[replica]);
    }
}

#[test]
fn each_kind_hands_over_to_the_other_under_writes() {
    let cluster = mixed();
    let writer = Writer::start(&cluster, "written");
    for (primary, replica) in [(0, 3), (1, 4), (3, 0), (4, 1)] {
        cluster[replica].client().ok(&["CLUSTER", "FAILOVER"]);
        wait_until("the roles swap", || cluster[primary].follows(&cluster[replica]));
        cluster.wait_until_settled();
        writer.wait_for_progress();
    }
    writer.verify(&cluster);
    (0..3).for_each(|shard| assert_copied(&cluster[shard], &cluster[shard + 3]));
}

#[test]
fn each_kind_replaces_a_crashed_primary_of_the_other() {
    let mut cluster = mixed();
    write_keys(&cluster, "key", 300);
    for (primary, replica) in [(0, 3), (1, 4), (3, 0), (4, 1)] {
        assert_copied(&cluster[primary], &cluster[replica]);
        wait_until_listed(&cluster);
        let content = Content::of(&cluster[primary]);
        crash_and_return(&mut cluster, primary, replica, 300);
        content.assert_on(&cluster[replica]);
        content.assert_on(&cluster[primary]);
    }
}

/// The primary crashes. Its successor takes writes, is stopped, and comes back as the present node
/// just after its predecessor.
fn assert_successor_keeps_its_writes(primary: usize, replica: usize) {
    let mut cluster = mixed();
    wait_until_listed(&cluster);
    assert_copied(&cluster[primary], &cluster[replica]);
    cluster[primary].kill();
    let key = format!("{}later", TAGS[primary]);
    wait_until("the successor takes writes", || {
        cluster[replica].client().call(&["SET", &key, "1"]).as_str() == Some("OK")
    });
    let content = Content::of(&cluster[replica]);
    assert!(cluster[replica].stop().success());
    cluster[primary].restart();
    cluster[replica].program = Program::ours();
    cluster[replica].restart();
    cluster.wait_until_settled();
    let (primary, replica) = roles(&cluster, primary);
    content.assert_on(&cluster[primary]);
    assert_copied(&cluster[primary], &cluster[replica]);
}

#[test]
fn a_deposed_primary_of_the_release_does_not_win_against_a_term() {
    assert_successor_keeps_its_writes(0, 3);
}

#[test]
fn an_old_term_does_not_win_against_a_successor_that_had_none() {
    assert_successor_keeps_its_writes(1, 4);
}

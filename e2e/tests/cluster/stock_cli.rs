//! `redis-cli --cluster` on our nodes.

use std::process::{Command, Stdio};

use slotwise_e2e::{Cluster, Program, Server, needs_peer, wait_until};

use crate::workload::{FIRST_SHARD, Writer, verify_keys, write_keys};

/// Runs `--cluster` with these words, and returns whether it succeeded and what it printed.
fn attempt(peer: &Program, words: &str) -> (bool, String) {
    let mut cli = Command::new(peer.tool("cli"));
    cli.arg("--cluster").args(words.split(' ')).arg("--cluster-yes").stdin(Stdio::null());
    let output = cli.output().unwrap();
    (
        output.status.success(),
        String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into(),
    )
}

#[track_caller]
fn manage(peer: &Program, words: &str) -> String {
    let (succeeded, output) = attempt(peer, words);
    assert!(succeeded, "--cluster {words} failed:\n{output}");
    output
}

#[test]
fn the_stock_cli_creates_and_checks_a_cluster() {
    for name in ["redis-7.0", "valkey-9"] {
        let Some(peer) = needs_peer(name) else { return };
        let cluster = Cluster::with_shards(3).replicas(1).start_apart();
        let addresses: Vec<_> = cluster.iter().map(|server| server.address().to_string()).collect();
        manage(&peer, &format!("create {} --cluster-replicas 1", addresses.join(" ")));
        let view = cluster.wait_until_settled();
        assert_eq!(view.iter().filter(|node| node.primary.is_some()).count(), 3);
        write_keys(&cluster, "key", 100);
        assert!(
            manage(&peer, &format!("check {}", addresses[4])).contains("All 16384 slots covered")
        );
        assert!(manage(&peer, &format!("info {}", addresses[0])).contains("100 keys in 3 "));
    }
}

#[test]
fn the_stock_cli_grows_and_shrinks_a_cluster_under_load() {
    let Some(peer) = needs_peer("redis-8.0") else { return };
    let mut cluster = Cluster::with_shards(3).set("cluster-allow-replica-migration", "no").start();
    let (seed, writer) = (cluster[0].address(), Writer::start(&cluster, "key"));
    let builder = Server::ours().clustered().set("cluster-allow-replica-migration", "no");
    cluster.extend([builder.clone().start(), builder.start()]);
    let (new, new_id, replica) = (cluster[3].address(), cluster[3].id(), cluster[4].address());
    let slots_of_new = |cluster: &Cluster| {
        cluster.wait_until_settled().into_iter().find(|node| node.id == new_id).unwrap().slots.len()
    };

    manage(&peer, &format!("add-node {new} {seed}"));
    wait_until("all know the new node", || cluster[..4].iter().all(|s| s.nodes().len() == 4));
    manage(
        &peer,
        &format!("add-node {replica} {seed} --cluster-slave --cluster-master-id {new_id}"),
    );
    assert_eq!(slots_of_new(&cluster), 0);
    let from_all = format!("--cluster-from all --cluster-to {new_id} --cluster-slots 60");
    manage(&peer, &format!("reshard {seed} {from_all}"));
    assert!((57..=60).contains(&slots_of_new(&cluster)));
    manage(&peer, &format!("rebalance {seed} --cluster-weight {new_id}=0"));
    assert_eq!(slots_of_new(&cluster), 0);

    for leaving in [4, 3] {
        manage(&peer, &format!("del-node {seed} {}", cluster[leaving].id()));
        cluster[leaving].kill();
    }
    assert_eq!(cluster.wait_until_settled().len(), 3);
    writer.verify(&cluster);
    manage(&peer, &format!("check {seed}"));
}

#[test]
fn the_stock_cli_fixes_a_move_that_was_left_halfway() {
    let Some(peer) = needs_peer("redis-8.0") else { return };
    let cluster = Cluster::with_shards(3).start();
    write_keys(&cluster, FIRST_SHARD, 20);
    let (mut source, port) = (cluster[0].client(), cluster[1].port().to_string());
    cluster[1].client().ok(&["CLUSTER", "SETSLOT", "3300", "IMPORTING", &cluster[0].id()]);
    source.ok(&["CLUSTER", "SETSLOT", "3300", "MIGRATING", &cluster[1].id()]);
    source.ok(&["MIGRATE", "127.0.0.1", &port, "{b}0", "0", "100000"]);
    assert!(source.error(&["MGET", "{b}0", "{b}1"]).starts_with("TRYAGAIN"));

    let check = format!("check {}", cluster[0].address());
    assert!(attempt(&peer, &check).1.contains("The following slots are open: 3300"));
    manage(&peer, &format!("fix {}", cluster[0].address()));
    cluster.wait_until_settled();
    manage(&peer, &check);
    verify_keys(&cluster, FIRST_SHARD, 20);
}

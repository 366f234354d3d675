//! Our nodes and stock servers in one cluster.

use slotwise_e2e::{Cluster, Program, Server, needs_peer, wait_until};

use crate::workload::{
    FIRST_SHARD, Writer, crash_and_return, move_slot, verify_keys, wait_until_copied, write_keys,
};

/// What a stock server says, at its default log level, about a peer that breaks the protocol.
const COMPLAINTS: [&str; 9] = [
    "unknown extension",
    "unknown packet",
    "received invalid",
    "bad message",
    "corrupted",
    "protocol error",
    "== critical ==",
    "bug report",
    "invalid node id",
];

/// Primaries 0 and 2 and replica 4 are stock. Primary 1 and replicas 3 and 5 are ours.
fn mixed(peer: &Program) -> Cluster {
    let builder = Cluster::with_shards(3).replicas(1).programs([peer.clone(), Program::ours()]);
    // Stock servers gossip and retry at a pace that follows the node timeout.
    let builder =
        builder.set("cluster-node-timeout", 6000).set("cluster-replica-validity-factor", 0);
    builder.set("cluster-announce-hostname", "localhost").start()
}

fn assert_no_complaints(cluster: &Cluster) {
    for server in cluster.iter() {
        let log = server.log().to_lowercase();
        let complaint = log.lines().find(|line| COMPLAINTS.iter().any(|word| line.contains(word)));
        assert_eq!(complaint, None, "from {}", server.program.name());
    }
}

fn fail_over(name: &str) {
    let Some(peer) = needs_peer(name) else { return };
    let mut cluster = mixed(&peer);
    write_keys(&cluster, "key", 300);
    // Ours replaces a stock primary, and then a stock replica replaces ours. Each needs a vote
    // from the other kind.
    for (primary, replica) in [(0, 3), (1, 4)] {
        wait_until_copied(&cluster[primary], &cluster[replica]);
        crash_and_return(&mut cluster, primary, replica, 300);
    }
    assert_no_complaints(&cluster);
}

fn hand_over_and_move_slots(name: &str) {
    let Some(peer) = needs_peer(name) else { return };
    let cluster = mixed(&peer);
    write_keys(&cluster, FIRST_SHARD, 50);
    for (source, target) in [(0, 1), (1, 0)] {
        move_slot(FIRST_SHARD, &cluster[source], &cluster[target]);
        cluster.wait_until_settled();
        verify_keys(&cluster, FIRST_SHARD, 50);
    }

    let writer = Writer::start(&cluster, "key");
    for (primary, replica) in [(0, 3), (1, 4)] {
        cluster[replica].client().ok(&["CLUSTER", "FAILOVER"]);
        wait_until("the roles swap", || cluster[primary].follows(&cluster[replica]));
        cluster.wait_until_settled();
    }
    writer.verify(&cluster);

    for (from, to) in [(0, 1), (1, 0)] {
        let mut subscriber = cluster[to].client();
        subscriber.call(&["SUBSCRIBE", "news"]);
        cluster[from].client().int(&["PUBLISH", "news", "hello"]);
        assert_eq!(subscriber.read().as_items().unwrap()[2].as_str(), Some("hello"));
    }
    assert_no_complaints(&cluster);
}

/// One member at a time restarts as the other program, with the same folder.
fn swap_programs(name: &str) {
    let Some(peer) = needs_peer(name) else { return };
    let builder = Cluster::with_shards(2).replicas(1).programs([peer]);
    let mut cluster = builder.set("cluster-announce-hostname", "localhost").start();
    write_keys(&cluster, "key", 100);
    wait_until_copied(&cluster[0], &cluster[2]);
    let ids: Vec<_> = cluster.iter().map(Server::id).collect();
    for index in [2, 0] {
        cluster[index].client().ok(&["CLUSTER", "SAVECONFIG"]);
        cluster[index].client().ok(&["SAVE"]);
        cluster[index].program = Program::ours();
        cluster[index].restart();
        cluster.wait_until_settled();
    }
    assert_eq!(cluster.iter().map(Server::id).collect::<Vec<_>>(), ids);
    verify_keys(&cluster, "key", 100);
    assert_no_complaints(&cluster);
}

macro_rules! with_each_peer {
    ($($module:ident = $name:literal),*) => {$(
        mod $module {
            #[test]
            fn each_kind_replaces_a_crashed_primary_of_the_other() {
                super::fail_over($name);
            }

            #[test]
            fn slots_roles_and_messages_pass_in_both_directions() {
                super::hand_over_and_move_slots($name);
            }

            #[test]
            fn a_node_starts_from_the_files_of_a_stock_server() {
                super::swap_programs($name);
            }
        }
    )*};
}

with_each_peer!(redis_7 = "redis-7.0", redis_8 = "redis-8.0", valkey_9 = "valkey-9");

#[test]
fn a_node_joins_a_stock_cluster_and_takes_over_a_shard() {
    let Some(peer) = needs_peer("redis-7.0") else { return };
    let mut cluster =
        Cluster::with_shards(3).programs([peer]).set("cluster-node-timeout", 6000).start();
    write_keys(&cluster, "key", 300);
    cluster.push(Server::ours().clustered().set("cluster-node-timeout", 6000).start());
    cluster[3].meet(&cluster[1]);
    cluster.wait_until_settled();
    cluster[3].client().ok(&["CLUSTER", "REPLICATE", &cluster[0].id()]);
    cluster.wait_until_settled();
    cluster[0].kill();
    wait_until("our node takes over", || cluster[3].is_primary());
    verify_keys(&cluster, "key", 300);
    assert_no_complaints(&cluster);
}

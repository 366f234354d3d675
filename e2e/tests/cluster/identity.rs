//! Two clusters that must not become one.

use slotwise_e2e::{Cluster, Server, wait_until};

use crate::workload::{wait_until_copied, write_keys};

#[test]
fn a_meet_between_different_identities_comes_to_nothing() {
    let start = |name| {
        Server::ours()
            .clustered()
            .set("cluster-identity", name)
            .set("cluster-node-timeout", 1000)
            .start()
    };
    let (red, blue) = (start("red"), start("blue"));
    assert_eq!(red.info("cluster_identity"), "red");
    red.meet(&blue);
    wait_until("the handshake is dropped", || red.nodes().len() == 1);
    assert_eq!(blue.nodes().len(), 1);
}

#[test]
fn a_stranger_at_a_dead_primarys_address_gets_neither_its_place_nor_its_replica() {
    for (ours, theirs) in [("", ""), ("red", "blue")] {
        let mut cluster = Cluster::with_shards(1).replicas(1).set("cluster-identity", ours).start();
        write_keys(&cluster, "key", 100);
        wait_until_copied(&cluster[0], &cluster[1]);
        let mut other = Cluster::with_shards(1).set("cluster-identity", theirs).start();
        other[0].client().ok(&["SET", "foreign", "1"]);
        other[0].client().ok(&["SAVE"]);
        let (dead_id, stranger_id) = (cluster[0].id(), other[0].id());
        other[0].kill();

        // The replica sleeps through the swap, so that it wakes still trusting the address.
        cluster[1].signal(slotwise_e2e::Signal::Stop);
        cluster[0].kill();
        for file in ["nodes.conf", "dump.rdb"] {
            std::fs::copy(other[0].folder().join(file), cluster[0].folder().join(file)).unwrap();
        }
        cluster[0].directives = other[0].directives.clone();
        cluster[0].restart();
        let connections =
            |server: &Server| server.info("total_connections_received").parse::<u64>();
        let mut stranger = cluster[0].client();
        let before = connections(&cluster[0]).unwrap();
        cluster[1].signal(slotwise_e2e::Signal::Continue);

        wait_until("the replica has tried the address, or given it up", || {
            let tried =
                stranger.info("total_connections_received").unwrap().parse::<u64>().unwrap();
            tried > before + 1
                || cluster[1].nodes().iter().any(|n| n.id == dead_id && n.has("noaddr"))
        });
        assert_eq!(cluster[0].nodes().len(), 1);
        assert!(cluster[1].nodes().iter().all(|node| node.id != stranger_id));
        assert_eq!(stranger.info("sync_full").as_deref(), Some("0"));
        assert_eq!(cluster[1].client().int(&["DBSIZE"]), 100);
    }
}

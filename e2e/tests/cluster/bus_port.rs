//! What a node does with a bus port and a `nodes.conf` that are not as they should be.

use std::io::{ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};

use slotwise_e2e::{Cluster, PATIENCE, Server};

#[test]
fn malformed_bytes_close_that_connection_only() {
    let cluster = Cluster::with_shards(2).set("cluster-node-timeout", 3_600_000).start();
    let links = || {
        let links = cluster[0].client().call(&["CLUSTER", "LINKS"]);
        // The direction, the node and the time of creation.
        links
            .as_items()
            .unwrap()
            .iter()
            .map(|l| l.as_items().unwrap()[..6].to_vec())
            .collect::<Vec<_>>()
    };
    let before = links();
    assert_eq!(before.len(), 2);
    let too_short = b"RCmb\0\0\0\x08\0\x01\0\0\0\0";
    let bad_patch = b"\xc5\0\x04\x01\xff\xff\0";
    let too_long = b"RCmb\xff\xff\xff\xff\0\x01\0\0\0\0";
    for garbage in [&b"*1\r\n$4\r\nPING\r\n"[..], &[0; 3000], too_short, too_long, bad_patch] {
        let mut stream = TcpStream::connect(cluster[0].bus_address()).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(garbage).unwrap();
        let end = stream.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(end, Ok(0) | Err(ErrorKind::ConnectionReset)), "{end:?}");
    }
    assert_eq!(links(), before);
    assert_eq!(cluster[0].info("cluster_state"), "ok");
}

#[test]
fn heartbeats_are_compact_only_on_a_link_whose_peer_says_that_it_reads_them() {
    const ABILITIES: usize = 2245;
    let (caller, answerer) =
        (Server::ours().clustered().start(), Server::ours().clustered().start());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    caller.client().ok(&["CLUSTER", "MEET", "127.0.0.1", &port, &port]);
    let (mut call, mut meet) = (listener.accept().unwrap().0, vec![0; 2256]);
    call.read_exact(&mut meet).unwrap();
    assert_eq!((&meet[..8], meet[ABILITIES] & 1), (&b"RCmb\0\0\x08\xd0"[..], 1));

    for (abilities, is_stock) in [(1, false), (0, true)] {
        meet[ABILITIES] = abilities;
        let (mut link, mut pong) = (TcpStream::connect(answerer.bus_address()).unwrap(), [0; 4]);
        link.set_read_timeout(Some(PATIENCE)).unwrap();
        link.write_all(&meet).and_then(|()| link.read_exact(&mut pong)).unwrap();
        assert_eq!(&pong == b"RCmb", is_stock);
    }
}

#[test]
fn a_second_node_cannot_use_the_same_nodes_conf() {
    let first = Server::ours().clustered().start();
    let path = first.folder().join("nodes.conf");
    let mut second = Server::ours().clustered().set("cluster-config-file", path.display()).spawn();
    assert!(!second.wait_for_exit().success());
    assert!(second.log().contains("another node is using"), "{}", second.log());
}

#[test]
fn a_damaged_nodes_conf_stops_the_start_and_names_its_line() {
    let mut server = Server::ours().clustered().file("nodes.conf", "\nnot a node\n").spawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("nodes.conf is damaged: line 2"), "{}", server.log());
}

#[test]
fn a_change_that_cannot_be_saved_is_not_confirmed() {
    let mut server = Server::ours().clustered().start();
    let obstacle = server.folder().join("nodes.conf.tmp");
    slotwise_e2e::wait_until("no save is under way", || std::fs::create_dir(&obstacle).is_ok());
    let [first, next] =
        ["7", "8"].map(|slot| server.client().error(&["CLUSTER", "ADDSLOTS", slot]));
    assert!(first.contains("error saving") && first.contains("has been made"), "{first}");
    assert!(next.contains("error saving") && !next.contains("has been made"), "{next}");
    std::fs::remove_dir(obstacle).unwrap();
    server.client().ok(&["CLUSTER", "SAVECONFIG"]);
    server.restart();
    assert_eq!(server.nodes()[0].slots.to_string(), "7");
}

//! Messages that are published across the bus.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

use slotwise_e2e::{Client, Cluster, Server, Signal, wait_until};

use crate::workload::FIRST_SHARD;

fn subscriber(server: &Server, command: &str, channel: &str) -> Client {
    let mut client = server.client();
    client.call(&[command, channel]);
    client
}

fn next_message(client: &mut Client) -> String {
    client.read().as_items().unwrap()[2].as_str().unwrap().into()
}

#[test]
fn a_message_reaches_every_node_and_a_shard_message_its_shard() {
    let cluster = Cluster::with_shards(2).replicas(1).start();
    let mut everywhere: Vec<_> =
        cluster.iter().map(|s| subscriber(s, "SUBSCRIBE", "all")).collect();
    let mut in_shard = subscriber(&cluster[2], "SSUBSCRIBE", FIRST_SHARD);
    cluster[0].client().int(&["SPUBLISH", FIRST_SHARD, "near"]);
    cluster[0].client().int(&["PUBLISH", "all", "far"]);
    assert_eq!(next_message(&mut in_shard), "near");
    assert!(everywhere.iter_mut().all(|client| next_message(client) == "far"));
    assert_eq!(cluster[0].info("cluster_stats_messages_publishshard_sent"), "1");
}

#[test]
fn publishers_wait_for_a_slow_peer_and_nothing_is_lost() {
    const MESSAGES: usize = 2000;
    let builder = Cluster::with_shards(2).set("cluster-node-timeout", 3_600_000);
    let mut cluster = builder.set("client-output-buffer-limit", "pubsub 0 0 0").start();
    let (mut reader, mut publisher) =
        (subscriber(&cluster[1], "SUBSCRIBE", "news"), cluster[0].client());
    let message = |number: usize| format!("{number:08}{}", "x".repeat(50_000));
    let mut observer = cluster[0].client();
    let mut unsent = || {
        let links = observer.call(&["CLUSTER", "LINKS"]);
        let sizes = links.as_items().unwrap().iter().map(|l| l.as_items().unwrap()[11].as_int());
        sizes.sum::<Option<i64>>().unwrap()
    };

    cluster[1].signal(Signal::Stop);
    let published = AtomicUsize::new(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            for number in 0..MESSAGES {
                publisher.int(&["PUBLISH", "news", &message(number)]);
                published.fetch_add(1, SeqCst);
            }
        });
        wait_until("the link fills", || unsent() > 4 << 20);
        // Other clients are served meanwhile, which gives an unchecked publisher time to run on.
        for _ in 0..MESSAGES {
            assert!(unsent() < 5 << 20);
        }
        assert!(published.load(SeqCst) < MESSAGES);

        cluster[1].signal(Signal::Continue);
        for number in 0..MESSAGES {
            assert!(next_message(&mut reader) == message(number), "message {number} is wrong");
        }
    });
    assert!(cluster.iter().all(|server| server.nodes().iter().all(|node| node.is_healthy())));
    assert_eq!(cluster[0].info("total_cluster_links_buffer_limit_exceeded"), "0");
}

#[test]
fn a_link_that_outgrows_its_limit_is_replaced() {
    let builder = Cluster::with_shards(2).set("cluster-node-timeout", 3_600_000);
    let mut cluster = builder.set("cluster-link-sendbuf-limit", "1mb").start();
    let mut reader = subscriber(&cluster[1], "SUBSCRIBE", "news");
    let (mut publisher, filler) = (cluster[0].client(), "x".repeat(200_000));

    // A client would be held before it reached the limit, but a script cannot be.
    let flood = "for _ = 1, 50 do redis.call('PUBLISH', 'filler', ARGV[1]) end return 0";
    // A script waits for the first lease, which needs the peer, and so does this write.
    publisher.int(&["DEL", "{b}none"]);
    cluster[1].signal(Signal::Stop);
    wait_until("the link is closed", || {
        publisher.int(&["EVAL", flood, "0", &filler]);
        publisher.info("total_cluster_links_buffer_limit_exceeded").unwrap() != "0"
    });
    cluster[1].signal(Signal::Continue);

    // What is published before the new link is up is lost with the old one.
    let listener = thread::spawn(move || next_message(&mut reader));
    wait_until("messages pass again", || {
        publisher.int(&["PUBLISH", "news", "hello"]);
        listener.is_finished()
    });
    assert_eq!(listener.join().unwrap(), "hello");
}

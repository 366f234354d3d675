//! Stock Sentinels watching a set of our nodes.

use slotwise_e2e::{Server, StockClient, needs_peer, wait_until};

use crate::replication::{follow, wait_until_level};

#[test]
fn sentinels_fail_over_and_their_client_follows() {
    let Some(stock) = needs_peer("redis-7.0") else { return };
    let mut nodes = [(); 3].map(|()| Server::ours().file("redis.conf", "# A comment\n").start());
    nodes[1..].iter().for_each(|replica| follow(replica, &nodes[0]));
    wait_until("the replicas are online", || nodes[0].info("slave1").contains("online"));
    let sentinels = [(); 3].map(|()| {
        Server::of(&stock)
            .file("redis.conf", "")
            .set("sentinel", format!("monitor main 127.0.0.1 {} 2", nodes[0].port()))
            .set("sentinel", "down-after-milliseconds main 3000")
            .set("sentinel", "failover-timeout main 6000")
            .start()
    });
    wait_until("the sentinels know everybody", || {
        sentinels.iter().all(|sentinel| sentinel.info("master0").ends_with("slaves=2,sentinels=3"))
    });

    let ports = sentinels.each_ref().map(Server::port);
    let Some(mut client) = StockClient::start("python/sentinel.py", &ports) else { return };
    client.wait_for_its_pause();
    nodes[1..].iter().for_each(|replica| wait_until_level(replica, &nodes[0]));
    nodes[0].kill();
    client.finish();

    nodes[0].restart();
    wait_until("the old primary follows the new", || {
        nodes[1..].iter().any(|other| other.is_primary() && nodes[0].follows(other))
    });
    assert_eq!(nodes[0].client().text(&["GET", "after:0"]), "0");
    let rewritten = std::fs::read_to_string(nodes[0].folder().join("redis.conf")).unwrap();
    assert!(rewritten.starts_with("# A comment\n") && rewritten.contains("replicaof 127.0.0.1"));
}

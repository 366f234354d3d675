//! Primaries and replicas outside cluster mode, ours and the peers'.

use slotwise_e2e::{Program, Server, Value, wait_until};

use crate::content::{Content, fill};
use crate::relay::Relay;
use crate::{number, peers, server};

pub fn follow(replica: &Server, primary: &Server) {
    replica.client().ok(&["REPLICAOF", "127.0.0.1", &primary.port().to_string()]);
    wait_until("the replica has synced", || replica.follows(primary));
}

#[track_caller]
pub fn wait_until_level(replica: &Server, primary: &Server) {
    let token = fastrand::u64(..).to_string();
    primary.client().ok(&["SET", "token", &token]);
    wait_until("the replica is level", || {
        replica.client().call(&["GET", "token"]).as_str() == Some(&token)
    });
}

#[track_caller]
fn assert_becomes_equal(replica: &Server, primary: &Server) {
    wait_until_level(replica, primary);
    Content::of(primary).assert_on(replica);
}

fn replicates_and_resumes(from: &Program, to: &Program) {
    let (primary, replica) = (server(from).start(), server(to).start());
    fill(&primary, "snapshot");
    let relay = Relay::to(&primary);
    relay.attach(&replica);
    wait_until_level(&replica, &primary);
    fill(&primary, "stream");
    assert_becomes_equal(&replica, &primary);

    relay.cut();
    fill(&primary, "backlog");
    relay.allow(usize::MAX);
    assert_becomes_equal(&replica, &primary);
    assert_eq!((number(&primary, "sync_full"), number(&primary, "sync_partial_ok")), (1, 1));
}

#[test]
fn our_replica_gets_every_type_and_resumes_after_a_cut_link() {
    replicates_and_resumes(&Program::ours(), &Program::ours());
}

#[test]
fn we_replicate_from_each_peer() {
    peers().for_each(|peer| replicates_and_resumes(&peer, &Program::ours()));
}

#[test]
fn each_peer_replicates_from_us() {
    peers().for_each(|peer| replicates_and_resumes(&Program::ours(), &peer));
}

#[test]
fn a_chain_passes_the_stream_on_and_survives_a_promotion() {
    let [first, second, third] = [(); 3].map(|()| Server::ours().start());
    fill(&first, "a");
    follow(&second, &first);
    follow(&third, &second);
    fill(&first, "b");
    assert_becomes_equal(&third, &first);
    assert!(second.client().error(&["SET", "key", "1"]).starts_with("READONLY"));

    second.client().ok(&["REPLICAOF", "NO", "ONE"]);
    fill(&second, "c");
    assert_becomes_equal(&third, &second);
    assert_eq!(number(&second, "sync_full"), 1);
}

#[test]
fn failover_swaps_the_roles_without_a_full_sync() {
    let [old, new] = [(); 2].map(|()| Server::ours().start());
    follow(&new, &old);
    fill(&old, "a");
    wait_until("the replica is online", || old.info("slave0").contains("online"));
    let content = Content::of(&old);
    old.client().ok(&["FAILOVER"]);
    wait_until("the roles are swapped", || new.is_primary() && old.follows(&new));
    content.assert_on(&new);
    assert_becomes_equal(&old, &new);
    assert_eq!(number(&new, "sync_full"), 0);
    assert_eq!(old.client().call(&["ROLE"]).as_items().unwrap()[0].as_str(), Some("slave"));
}

#[test]
fn a_clean_restart_of_either_side_needs_no_full_sync() {
    for (name, value) in [("save", "3600 1"), ("appendonly", "yes")] {
        let mut primary = Server::ours().set(name, value).start();
        let upstream = format!("127.0.0.1 {}", primary.port());
        let mut replica = Server::ours().set(name, value).set("replicaof", upstream).start();
        fill(&primary, "a");
        wait_until_level(&replica, &primary);

        assert!(replica.stop().success());
        fill(&primary, "b");
        replica.restart();
        assert_becomes_equal(&replica, &primary);
        assert_eq!(number(&primary, "sync_full"), 1, "with {name}");

        assert!(primary.stop().success());
        primary.restart();
        assert_becomes_equal(&replica, &primary);
        assert_eq!(number(&primary, "sync_full"), 0, "with {name}");
    }
}

#[test]
fn waits_count_only_the_copies_that_have_the_write() {
    let [primary, replica] = [(); 2].map(|()| Server::ours().set("appendonly", "yes").start());
    let (relay, mut client) = (Relay::to(&primary), primary.client());
    let pair = |local, remote| Value::Array(vec![Value::Int(local), Value::Int(remote)]);
    relay.attach(&replica);
    client.ok(&["SET", "key", "1"]);
    assert_eq!(client.int(&["WAIT", "1", "0"]), 1);
    assert_eq!(client.call(&["WAITAOF", "1", "1", "0"]), pair(1, 1));

    relay.allow(0);
    client.ok(&["SET", "key", "2"]);
    assert_eq!(client.int(&["WAIT", "1", "50"]), 0);
    assert_eq!(client.call(&["WAITAOF", "1", "0", "0"]), pair(1, 0));
    relay.allow(usize::MAX);
    assert_eq!(client.call(&["WAITAOF", "1", "1", "0"]), pair(1, 1));
}

#[test]
fn writes_need_as_many_replicas_as_are_asked_for() {
    let primary = Server::ours().set("min-replicas-to-write", 1).start();
    let write = || primary.client().call(&["SET", "key", "1"]);
    let is_refused = || matches!(write(), Value::Error(error) if error.starts_with("NOREPLICAS"));
    assert!(is_refused());
    let mut replica = Server::ours().start();
    follow(&replica, &primary);
    wait_until("writes are taken", || write().as_str() == Some("OK"));
    replica.kill();
    wait_until("writes are refused again", is_refused);
}

#[test]
fn a_wrong_password_replaces_no_data() {
    let primary = Server::ours().set("requirepass", "right").start();
    let replica = Server::ours().set("masterauth", "wrong").start();
    replica.client().ok(&["SET", "kept", "1"]);
    replica.client().ok(&["REPLICAOF", "127.0.0.1", &primary.port().to_string()]);
    wait_until("the refusal is logged", || replica.log().contains("refused masterauth"));
    assert_eq!(replica.client().int(&["DBSIZE"]), 1);
    replica.client().ok(&["CONFIG", "SET", "masterauth", "right"]);
    wait_until("the replica has synced", || replica.follows(&primary));
}

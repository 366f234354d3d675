//! Client-side caching.

use slotwise_e2e::{Client, Server, wait_until};

use crate::talk::Talk;

fn tracking(server: &Server, options: &str) -> Client {
    let mut client = server.client();
    client.does(&format!("HELLO 3; CLIENT TRACKING ON {options}"));
    client
}

#[test]
fn a_reader_hears_once_that_a_key_has_changed() {
    let server = Server::ours().start();
    let (mut cache, mut writer) = (tracking(&server, ""), server.client());
    cache.does("GET read");
    writer.does("SET unread 1; SET read 1; SET read 2");
    assert_eq!(cache.hear(), ">[invalidate [read]]");
    cache.gets("PING", "+PONG");
    writer.does("FLUSHALL");
    assert_eq!(cache.hear(), ">[invalidate nil]");
}

#[test]
fn opting_in_covers_one_command_and_noloop_hides_own_writes() {
    let server = Server::ours().start();
    let mut cache = tracking(&server, "OPTIN NOLOOP");
    cache.does("CLIENT CACHING YES; MGET own chosen; GET other; SET own 1");
    server.client().does("SET other 1; SET chosen 1");
    assert_eq!(cache.hear(), ">[invalidate [chosen]]");
}

#[test]
fn a_broadcast_can_be_redirected_to_a_resp2_subscriber() {
    let server = Server::ours().start();
    let mut listener = server.client();
    let id = listener.int(&["CLIENT", "ID"]);
    listener.does("SUBSCRIBE __redis__:invalidate");
    let _cache = tracking(&server, &format!("BCAST PREFIX user: REDIRECT {id}"));
    server.client().does("MSET user:1 a page:1 b user:2 c");
    assert_eq!(listener.hear(), "[message __redis__:invalidate [user:1 user:2]]");
}

#[test]
fn overlapping_prefixes_are_named_in_the_order_given() {
    let server = Server::ours().start();
    server.client().gets(
        "CLIENT TRACKING ON BCAST PREFIX users PREFIX user",
        "-ERR Prefix 'users' overlaps with another provided prefix 'user'…",
    );
}

#[test]
fn an_eviction_is_announced_before_the_reply_of_the_command_that_caused_it() {
    let server = Server::ours().set("maxmemory-policy", "volatile-random").start();
    let mut cache = tracking(&server, "");
    cache.does("SET cached 1 EX 10000; GET cached");
    cache.send_bytes(b"CONFIG SET maxmemory 1\r\nGET cached\r\n");
    assert_eq!(
        [cache.hear(), cache.hear(), cache.hear()],
        ["+OK", ">[invalidate [cached]]", "nil"]
    );
}

#[test]
fn a_waiter_gets_its_reply_before_the_invalidation_that_it_causes() {
    let server = Server::ours().start();
    let mut cache = tracking(&server, "");
    cache.does("LLEN taken");
    cache.tell("BRPOPLPUSH jobs taken 0");
    wait_until("it blocks", || server.info("blocked_clients") == "1");
    server.client().does("RPUSH jobs job");
    assert_eq!([cache.hear(), cache.hear()], ["job", ">[invalidate [taken]]"]);
}

#[test]
fn the_table_is_emptied_when_its_last_client_stops() {
    let server = Server::ours().start();
    let mut cache = tracking(&server, "");
    cache.does("MGET a b");
    assert_eq!(server.info("tracking_total_keys"), "2");
    cache.does("CLIENT TRACKING OFF");
    assert_eq!(server.info("tracking_total_keys"), "0");
}

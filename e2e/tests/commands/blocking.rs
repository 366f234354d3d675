//! Commands that wait for a key.

use slotwise_e2e::{Server, wait_until};

use crate::talk::{Talk, blocked_in, let_a_millisecond_pass, without_active_expiry};

#[test]
fn waiters_are_served_in_the_order_in_which_they_came() {
    let server = Server::ours().start();
    let commands = ["BLPOP other jobs 0", "BLMOVE jobs taken LEFT LEFT 0", "BLMPOP 0 1 jobs LEFT"];
    let mut waiters = commands.map(|command| blocked_in(&server, command));
    let mut last = blocked_in(&server, "BLPOP jobs 0");
    server.client().gets("RPUSH jobs a b c", ":3");
    assert_eq!(waiters.each_mut().map(Talk::hear), ["[jobs a]", "b", "[jobs [c]]"]);
    server.client().gets("RPUSH jobs d", ":1");
    assert_eq!(last.hear(), "[jobs d]");
}

#[test]
fn one_waiter_can_feed_the_next() {
    let server = Server::ours().start();
    let mut second = blocked_in(&server, "BLPOP middle 0");
    let mut first = blocked_in(&server, "BRPOPLPUSH start middle 0");
    server.client().does("RPUSH start job");
    assert_eq!([first.hear(), second.hear()], ["job", "[middle job]"]);
}

#[test]
fn a_waiter_sees_only_the_end_of_a_transaction_and_only_its_own_type() {
    let server = Server::ours().start();
    let mut waiter = blocked_in(&server, "BZPOPMIN queue 0");
    server
        .client()
        .does("RPUSH queue list; DEL queue; MULTI; ZADD queue 2 late; ZADD queue 1 early; EXEC");
    assert_eq!(waiter.hear(), "[queue early 1]");
}

#[test]
fn a_waiter_that_has_left_takes_nothing() {
    let server = Server::ours().start();
    drop(blocked_in(&server, "BLPOP jobs 0"));
    wait_until("the server notices", || server.info("blocked_clients") == "0");
    let mut client = server.client();
    client.does("RPUSH jobs a");
    client.gets("LLEN jobs", ":1");
}

#[test]
fn a_wait_ends_by_timeout_or_by_request_and_the_pipeline_goes_on() {
    let server = Server::ours().start();
    let (mut client, mut waiter) = (server.client(), server.client());
    waiter.gets("BLPOP jobs 0.01", "*nil");
    let id = waiter.int(&["CLIENT", "ID"]);
    waiter.send_bytes(b"BLPOP jobs 0\r\nPING\r\n");
    wait_until("it is unblocked", || client.ask(&format!("CLIENT UNBLOCK {id} ERROR")) == ":1");
    assert!(waiter.hear().starts_with("-UNBLOCKED"));
    assert_eq!(waiter.hear(), "+PONG");
}

#[test]
fn every_reader_of_a_stream_gets_a_record_but_only_one_of_a_group() {
    let server = Server::ours().start();
    let mut client = server.client();
    client.does("XGROUP CREATE log group $ MKSTREAM");
    let mut readers =
        ["XREAD", "XREADGROUP GROUP group ann", "XREADGROUP GROUP group bob", "XREAD"].map(
            |read| {
                let id = if read == "XREAD" { '$' } else { '>' };
                blocked_in(&server, &format!("{read} BLOCK 0 STREAMS log {id}"))
            },
        );
    assert_eq!(server.info("total_blocking_keys_on_nokey"), "1");
    client.does("XADD log 1 a b; XGROUP DESTROY log group");
    let [first, ann, bob, last] = readers.each_mut().map(Talk::hear);
    assert_eq!([first, ann, last], ["[[log [[1-0 [a b]]]]]"; 3]);
    assert!(bob.starts_with("-NOGROUP"), "{bob}");
}

#[test]
fn an_expired_key_that_is_swapped_in_disturbs_no_waiter() {
    let server = without_active_expiry();
    let (mut client, mut waiter) = (server.client(), blocked_in(&server, "BLPOP jobs 0"));
    client.does("SELECT 1; RPUSH jobs stale; PEXPIRE jobs 1");
    let_a_millisecond_pass(&mut client);
    client.does("SWAPDB 0 1; SELECT 0");
    client.gets("DEBUG OBJECT jobs", "+Value at…");
    client.gets("DBSIZE", ":1");
    client.does("RPUSH jobs fresh");
    assert_eq!(waiter.hear(), "[jobs fresh]");
}

#[test]
fn a_pause_holds_writes_and_lets_reads_through() {
    let server = Server::ours().start();
    let mut client = server.client();
    client.does("CLIENT PAUSE 10000000 WRITE");
    let mut writer = blocked_in(&server, "SET key value");
    client.gets("GET key", "nil");
    client.does("CLIENT UNPAUSE");
    assert_eq!(writer.hear(), "+OK");
}

#[test]
fn a_plus_reads_the_last_record_or_waits_for_the_first() {
    let server = Server::ours().start();
    let (mut client, mut reader) =
        (server.client(), blocked_in(&server, "XREAD BLOCK 0 STREAMS log +"));
    client.does("XADD log 1 a b; XADD log 2 c d");
    assert_eq!(reader.hear(), "[[log [[1-0 [a b]]]]]");
    reader.gets("XREAD BLOCK 0 STREAMS log +", "[[log [[2-0 [c d]]]]]");
}

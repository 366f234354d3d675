//! Each stated limit refuses quickly, and the server goes on.

use std::io::Write;

use slotwise_e2e::{Server, command, wait_until};

use crate::talk::Talk;

#[test]
fn no_string_outgrows_the_bulk_length() {
    let server = Server::ours().set("proto-max-bulk-len", "1mb").start();
    let mut client = server.client();
    client.gets("SETRANGE text 1048575 x", ":1048576");
    client.gets("APPEND text x", "-ERR string exceeds maximum allowed size…");
    client.gets("SETRANGE text 1048576 x", "-ERR string exceeds maximum allowed size…");
    client.gets("SETBIT text 8388608 1", "-ERR bit offset is not an integer or out of range");
    client.gets("LCS text text", "-ERR Insufficient memory…");
    client.send_bytes(b"*2\r\n$4\r\nECHO\r\n$1048577\r\n");
    assert_eq!(client.hear(), "-ERR Protocol error: invalid bulk length");
}

#[test]
fn a_stranger_may_send_only_small_commands() {
    let server = Server::ours().set("requirepass", "secret").start();
    for bytes in [&b"*11\r\n"[..], b"*2\r\n$16385\r\n"] {
        let mut client = server.client();
        client.send_bytes(bytes);
        assert!(client.hear().starts_with("-ERR Protocol error"));
        client.is_cut_off();
    }
    let mut client = server.client();
    client.send_bytes(&[command(&["AUTH", "secret"]), command(&["DEL"; 1000])].concat());
    assert_eq!([client.hear(), client.hear()], ["+OK", ":0"]);
}

#[test]
fn the_query_buffer_bounds_a_command_and_a_transaction() {
    let server = Server::ours().set("client-query-buffer-limit", "1mb").start();
    let set = |length| command(&["SET", "key", &"x".repeat(length)]);
    for bytes in [set(2 << 20), [command(&["MULTI"]), set(10_000).repeat(300)].concat()] {
        let mut client = server.client();
        let _ = client.stream().write_all(&bytes);
        client.is_cut_off();
    }
    server.client().gets("EXISTS key", ":0");
}

#[test]
fn a_client_that_does_not_read_is_closed_at_its_output_limit() {
    let server = Server::ours().start();
    let (mut client, mut reader, mut subscriber) =
        (server.client(), server.client(), server.client());
    client.does("CONFIG SET client-output-buffer-limit 'normal 1mb 0 0 pubsub 1mb 0 0'");
    let message = "x".repeat(200_000);
    subscriber.does("SUBSCRIBE news");
    wait_until("the subscriber is closed", || client.int(&["PUBLISH", "news", &message]) == 0);
    subscriber.is_cut_off();

    client.ok(&["SET", "large", &message]);
    let id = reader.int(&["CLIENT", "ID"]).to_string();
    reader.send_bytes(&command(&["GET", "large"]).repeat(500));
    wait_until("the reader is closed", || client.text(&["CLIENT", "LIST", "ID", &id]).is_empty());
}

#[test]
fn a_client_beyond_maxclients_is_told_so() {
    let server = Server::ours().start();
    let mut first = server.client();
    wait_until("it is the only client", || first.info("connected_clients").as_deref() == Some("1"));
    first.does("CONFIG SET maxclients 1");
    let mut second = server.client();
    assert_eq!(second.hear(), "-ERR max number of clients reached");
    second.is_cut_off();
    assert_eq!(first.info("rejected_connections").as_deref(), Some("1"));
}

#[test]
fn a_hostile_glob_does_not_hang_the_server() {
    let server = Server::ours().start();
    let (mut client, run) = (server.client(), "a".repeat(500_000));
    client.ok(&["SET", &run.repeat(2), "value"]);
    for pattern in ["a*".repeat(100_000) + "b", format!("*{run}b"), format!("*[^{run}]")] {
        assert_eq!(client.call(&["KEYS", &pattern]).as_items(), Some(&[][..]));
    }
    assert_eq!(client.call(&["KEYS", "*aa*[a-z]"]).as_items().map(<[_]>::len), Some(1));
}

#[test]
fn a_huge_count_is_refused_or_costs_only_what_there_is() {
    let server = Server::ours().start();
    let (mut client, huge) = (server.client(), i64::MAX / 4);
    client.does("SADD set a; HSET hash a 1; ZADD zset 1 a; RPUSH list a; XADD log 1 a 1");
    for command in ["SRANDMEMBER set", "HRANDFIELD hash", "ZRANDMEMBER zset"] {
        client.gets(&format!("{command} -{huge}"), "-ERR value is out of range…");
        client.gets(&format!("{command} {huge}"), "[a]");
    }
    client.gets(&format!("SCAN 0 MATCH set COUNT {huge}"), "[0 [set]]");
    client.gets(&format!("XRANGE log - + COUNT {huge}"), "[[1-0 [a 1]]]");
    client.gets(&format!("SORT list ALPHA LIMIT 0 {huge}"), "[a]");
    client.gets(&format!("ZUNION {huge} zset"), "-ERR syntax error");
    client.gets(&format!("LPOP list {huge}"), "[a]");
    client.gets(&format!("SPOP set {huge}"), "[a]");
    client.gets(&format!("ZPOPMIN zset {huge}"), "[a 1]");
}

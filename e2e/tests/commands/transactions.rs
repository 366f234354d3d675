//! MULTI and WATCH, between clients.

use slotwise_e2e::{Client, Server};

use crate::talk::{Talk, let_a_millisecond_pass, without_active_expiry};

fn commits(client: &mut Client) -> bool {
    client.does("MULTI; PING");
    client.ask("EXEC") == "[+PONG]"
}

#[test]
fn a_refused_command_aborts_the_transaction_and_a_failed_one_does_not() {
    let server = Server::ours().start();
    let mut client = server.client();
    client.does("MULTI; SET key text");
    client.gets("GET", "-ERR wrong number…");
    client.gets("EXEC", "-EXECABORT…");
    client.gets("EXISTS key", ":0");

    client.does("MULTI; SET key text; INCR key; GET key");
    client.gets("MULTI", "-ERR MULTI calls can not be nested");
    client.gets("EXEC", "[+OK -ERR value is not an integer or out of range text]");
}

#[test]
fn a_watch_notices_every_change_and_nothing_else() {
    let server = Server::ours().start();
    let (mut client, mut other) = (server.client(), server.client());
    for (commands, changes) in [
        ("SADD key b", true),
        ("SADD key b; SREM key b", true),
        ("EXPIRE key 1000", true),
        ("RENAME key other", true),
        ("EVAL \"return redis.call('DEL', 'key')\" 0", true),
        ("FLUSHALL", true),
        ("SWAPDB 0 1", true),
        ("SADD key a; SREM key b; SMEMBERS key; SET other 1", false),
        ("SELECT 1; SET key 1; FLUSHDB; SELECT 0", false),
    ] {
        client.does("FLUSHALL; SADD key a; WATCH key");
        other.does(commands);
        assert_eq!(commits(&mut client), !changes, "{commands}");
    }
}

#[test]
fn a_key_that_expires_under_a_watch_has_changed() {
    let server = without_active_expiry();
    let mut client = server.client();
    // On a busy machine the key may expire before the watch begins, which is the next test's case.
    for millis in (1..).map(|attempt| 20 << attempt) {
        client.does(&format!("UNWATCH; SET key value PX {millis}; WATCH key"));
        if client.ask("EXISTS key") == ":1" {
            break;
        }
    }
    let mut other = server.client();
    slotwise_e2e::wait_until("the key expires", || other.ask("KEYS *") == "[]");
    assert!(!commits(&mut client));
}

#[test]
fn a_key_that_had_expired_already_is_no_change() {
    let server = without_active_expiry();
    let mut client = server.client();
    client.does("SET key value PX 1; SELECT 1; SET key value PX 1");
    let_a_millisecond_pass(&mut client);
    client.does("WATCH key; SWAPDB 0 1");
    assert!(commits(&mut client));
}

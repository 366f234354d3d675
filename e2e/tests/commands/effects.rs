//! The commands that a replica is sent for those whose effect depends on the time.

use std::io::{BufRead, BufReader, Read};

use slotwise_e2e::{Client, Server};

use crate::talk::{Talk, let_a_millisecond_pass, without_active_expiry};

/// A client that has taken the snapshot, and reads the stream of changes next.
fn follower(server: &Server) -> Client {
    server.client().does("CONFIG SET repl-ping-replica-period 100000");
    let mut client = server.client();
    client.tell("SYNC");
    // A byte at a time, so that nothing of the stream is read ahead.
    let mut reader = BufReader::with_capacity(1, client.stream());
    let header =
        (&mut reader).lines().map(|line| line.expect("a line")).find(|line| !line.is_empty());
    let length = header.and_then(|line| line[1..].parse().ok()).expect("the snapshot's length");
    reader.read_exact(&mut vec![0; length]).expect("read the snapshot");
    client
}

#[test]
fn expired_keys_are_unlinked_each_by_itself() {
    let server = without_active_expiry();
    let mut client = server.client();
    client.does("SET a 1 PX 1; SET b 1 PX 1; SET c 1");
    let_a_millisecond_pass(&mut client);
    let mut follower = follower(&server);
    client.does("MGET a b; EXPIRE c -1");
    for command in ["[SELECT 0]", "[UNLINK a]", "[UNLINK b]", "[UNLINK c]"] {
        assert_eq!(follower.hear(), command);
    }
}

#[test]
fn a_restored_deadline_is_marked_as_absolute_once() {
    let server = Server::ours().start();
    let (mut client, mut follower) = (server.client(), follower(&server));
    client.does("SET model 1");
    let dump = client.call(&["DUMP", "model"]);
    let payload = dump.as_bytes().expect("a payload");
    client.ok(&[&b"RESTORE"[..], b"a", b"100000", payload]);
    client.ok(&[&b"RESTORE"[..], b"b", b"32503680000000", payload, b"ABSTTL"]);
    let sent = [(); 4].map(|()| follower.hear());
    assert!(sent[2..].iter().all(|command| command.matches("ABSTTL").count() == 1), "{sent:?}");
}

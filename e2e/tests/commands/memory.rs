//! Memory that is given back, and long values that are not copied.

use slotwise_e2e::{Server, Value, command, wait_until};

const MB: usize = 1 << 20;

#[test]
fn pages_that_deletions_have_thinned_out_are_emptied_unless_that_is_turned_off() {
    let server =
        Server::ours().set("activedefrag", "no").set("enable-debug-command", "yes").start();
    let (mut client, value) = (server.client(), "x".repeat(200));
    let names = || (0..30_000).map(|number| number.to_string());
    client.pipeline(names().flat_map(|name| {
        [command(&["SET", &name, &value]), command(&["HSET", "hash", &name, &value])]
    }));
    client.pipeline(
        names()
            .filter(|name| !name.ends_with('0'))
            .flat_map(|name| [command(&["DEL", &name]), command(&["HDEL", "hash", &name])]),
    );
    let wasted = || server.info("allocator_frag_bytes").parse::<usize>().unwrap();
    let (before, digest) = (wasted(), client.text(&["DEBUG", "DIGEST"]));
    assert!(before > 10 * MB, "{before}");
    assert_eq!(server.info("active_defrag_running"), "0");

    client.ok(&["CONFIG", "SET", "activedefrag", "yes"]);
    wait_until("the waste is gone", || wasted() < before / 4);
    wait_until("the pass ends", || server.info("active_defrag_running") == "0");
    assert_eq!(client.text(&["DEBUG", "DIGEST"]), digest);
}

#[test]
fn a_long_value_is_sent_as_it_was_when_it_was_read() {
    let server = Server::ours().start();
    let long: Vec<u8> = (0..6 * MB).map(|at| (at % 251) as u8).collect();
    let changed = [b"new", &long[3..]].concat();
    let (mut reader, get) = (server.client(), command(&["GET", "key"]));
    reader.ok(&[&b"SET"[..], b"key", &long, b"EX", b"3600"]);
    // The socket cannot take the first reply, so the change comes while that is still unsent.
    let replies = reader.pipeline([
        get.clone(),
        command(&["SETRANGE", "key", "0", "new"]),
        get.clone(),
        command(&["GETEX", "key", "EX", "0"]),
        command(&["GETDEL", "key"]),
    ]);
    let lengths = replies.iter().map(|reply| reply.as_bytes().map(<[u8]>::len));
    assert!(replies[0].as_bytes() == Some(&long), "{:?}", Vec::from_iter(lengths));
    assert!([2, 4].iter().all(|&at| replies[at].as_bytes() == Some(&changed)));
    assert!(matches!(replies[3], Value::Error(_)));

    reader.ok(&[&b"SET"[..], b"key", &long]);
    reader.send_bytes(&[command(&["CLIENT", "REPLY", "SKIP"]), get].concat());
    assert_eq!(reader.int(&["STRLEN", "key"]), long.len() as i64);
}

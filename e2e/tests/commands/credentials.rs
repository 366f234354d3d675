//! Users that come from a file which changes while the node runs.

use std::fs;

use slotwise_e2e::{Server, wait_until};

const FIRST: &str =
    "user default on >old ~* &* +@all\nuser ann on >a ~a:* +get\nmasterauth hunter2\n";

fn start() -> Server {
    let builder = Server::ours().file("credentials.conf", FIRST);
    builder.set("credentials-file", "credentials.conf").start()
}

/// Returns once the node has read it.
fn replace(server: &Server, content: &str) {
    let mut admin = server.client();
    admin.ok(&["AUTH", "old"]);
    let before = admin.info("credentials_digest");
    let draft = server.folder().join("draft");
    fs::write(&draft, content).unwrap();
    fs::rename(draft, server.folder().join("credentials.conf")).unwrap();
    wait_until("the file is read", || admin.info("credentials_digest") != before);
}

#[test]
fn passwords_overlap_and_a_user_that_leaves_the_file_is_disconnected() {
    let server = start();
    let (mut ann, mut client) = (server.client(), server.client());
    assert!(client.error(&["GET", "a:1"]).starts_with("NOAUTH"));
    ann.ok(&["AUTH", "ann", "a"]);

    replace(&server, "user default on >old >new ~* &* +@all\nmasterauth hunter2\n");
    ["old", "new"].iter().for_each(|password| client.ok(&["AUTH", password]));
    assert!(ann.try_call(&["GET", "a:1"]).is_err());
    assert!(!format!("{:?}", client.call(&["CONFIG", "GET", "*"])).contains("hunter2"));

    replace(&server, "user default on nopass ~* &* +@all\n");
    client.ok(&["AUTH", "new"]);
    server.client().ok(&["SET", "open", "1"]);
}

#[test]
fn a_wrong_rule_or_file_takes_nothing_away_and_is_named() {
    let server = start();
    let mut admin = server.client();
    admin.ok(&["AUTH", "old"]);
    for (content, cause) in [
        (FIRST.replace("+get", "+gte"), "the user ann has the wrong rule '+gte'"),
        (format!("{FIRST}maxmemory 1\n"), "'maxmemory' is none of"),
    ] {
        replace(&server, &content);
        let error = admin.info("credentials_error").unwrap();
        assert!(error.contains(cause), "{error}");
        server.client().ok(&["AUTH", "ann", "a"]);
    }
    replace(&server, FIRST);
    assert_eq!(admin.info("credentials_error").unwrap(), "");
    assert!(!server.log().contains("hunter2"));
}

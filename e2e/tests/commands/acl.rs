//! Users, their permissions, their file and the log of refusals.

use std::fs;

use slotwise_e2e::{Client, Server};

use crate::talk::Talk;

fn user(server: &Server, rules: &str) -> Client {
    let mut client = server.client();
    client.does(&format!("ACL SETUSER ann on >secret {rules}; AUTH ann secret"));
    client
}

#[test]
fn a_password_guards_everything_but_logging_in() {
    let server = Server::ours().set("requirepass", "secret").start();
    let mut client = server.client();
    client.gets("GET key", "-NOAUTH…");
    client.gets("HELLO 3", "-NOAUTH…");
    client.gets("AUTH wrong", "-WRONGPASS…");
    client.does("HELLO 3 AUTH default secret; GET key; RESET");
    client.gets("GET key", "-NOAUTH…");
}

#[test]
fn a_user_is_held_to_its_commands_keys_and_channels() {
    let server = Server::ours().start();
    let mut ann = user(&server, "+@all -@dangerous +config|get +sort ~own:* %R~shared:* &news");
    ann.does("SET own:1 a; GET shared:1; COPY shared:1 own:2; CONFIG GET port; PUBLISH news a");
    for command in [
        "FLUSHALL",
        "CONFIG SET timeout 1",
        "SET shared:1 a",
        "MGET own:1 other",
        "PUBLISH other a",
        "PSUBSCRIBE n*",
    ] {
        ann.gets(command, "-NOPERM…");
    }
    ann.gets("SORT own:list GET other*", "-ERR GET option of SORT denied…");
    ann.gets("EVAL \"return redis.call('GET', 'other')\" 0", "-ERR ACL failure in script…");
}

#[test]
fn one_selector_must_allow_the_whole_command() {
    let server = Server::ours().start();
    let mut ann = user(&server, "+mget ~a '(+mget +set ~b)'");
    ann.does("MGET a; MGET b; SET b 1");
    ann.gets("MGET a b", "-NOPERM…");
    ann.gets("SET a 1", "-NOPERM…");
}

#[test]
fn a_change_to_a_user_reaches_its_connections() {
    let server = Server::ours().start();
    let (mut admin, mut ann, mut listener) =
        (server.client(), user(&server, "+@all ~* &*"), user(&server, ""));
    listener.does("SUBSCRIBE news");
    ann.does("MULTI; SET key 1");
    admin.does("ACL SETUSER ann -set resetchannels");
    ann.gets("EXEC", "[-NOPERM…");
    listener.is_cut_off();
    admin.gets("ACL SETUSER ann +set +nonsense", "-ERR Error in ACL SETUSER modifier '+nonsense'…");
    ann.gets("SET key 1", "-NOPERM…");
    admin.gets("ACL DELUSER ann", ":1");
    ann.is_cut_off();
}

#[test]
fn refusals_are_logged_newest_first() {
    let server = Server::ours().start();
    let (mut admin, mut ann) = (server.client(), user(&server, "+get ~own"));
    ann.gets("GET other", "-NOPERM…");
    admin.gets("ACL LOG", "[[count :1 reason key context toplevel object other username ann…");
    ann.gets("AUTH bob guess", "-WRONGPASS…");
    admin.gets("ACL LOG", "[[count :1 reason auth context toplevel object AUTH username bob…");
    admin.does("ACL LOG RESET");
    admin.gets("ACL LOG", "[]");
}

#[test]
fn users_survive_in_their_file_and_a_bad_file_changes_nothing() {
    let file = "\u{feff}# Staff\r\nUSER ann on >secret +get ~a (+set ~b)\r\n\r\n";
    let mut server = Server::ours().file("users.acl", file).set("aclfile", "users.acl").start();
    server.client().does("ACL SETUSER bob on >other +ping; ACL SAVE");
    let users = server.client().call(&["ACL", "LIST"]);
    server.restart();
    server.client().does("AUTH ann secret; GET a; SET b 1; AUTH bob other; PING");

    let path = server.folder().join("users.acl");
    assert!(!fs::read_to_string(&path).expect("read the file").contains("secret"));
    fs::write(&path, "user eve on nopass\nuser ann +nonsense\n").expect("write the file");
    assert!(server.client().error(&["ACL", "LOAD"]).contains("users.acl:2"));
    assert_eq!(server.client().call(&["ACL", "LIST"]), users);
}

#[test]
fn a_password_in_a_legacy_encoding_stops_the_start() {
    let file = b"user bob off\nuser ann on >s\xe9cret\n";
    let mut server = Server::ours().file("users.acl", file).set("aclfile", "users.acl").spawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("users.acl:2: the text is not UTF-8"), "{}", server.log());
}

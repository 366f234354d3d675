//! What the client port makes of the bytes that arrive.

use slotwise_e2e::{Server, command};

use crate::talk::Talk;

#[test]
fn malformed_bytes_close_only_their_own_connection() {
    let server = Server::ours().start();
    let mut bystander = server.client();
    for (bytes, problem) in [
        (&b"*x\r\n"[..], "invalid multibulk length"),
        (b"*2147483648\r\n", "invalid multibulk length"),
        (b"*1\r\n$-5\r\n", "invalid bulk length"),
        (b"*1\r\n$536870913\r\n", "invalid bulk length"),
        (b"*1\r\n:4\r\n", "expected '$', got ':'"),
        (b"*1\r\n$4\r\nPINGPONG", "expected CRLF after a bulk string"),
        (b"GET \"open\r\n", "unbalanced quotes in request"),
    ] {
        let mut client = server.client();
        client.send_bytes(&[b"PING\r\n", bytes].concat());
        assert_eq!(client.hear(), "+PONG");
        assert_eq!(client.hear(), format!("-ERR Protocol error: {problem}"));
        client.is_cut_off();
        bystander.gets("PING", "+PONG");
    }
}

#[test]
fn a_line_without_an_end_is_cut_off() {
    let server = Server::ours().start();
    for start in ["", "*", "*1\r\n$"] {
        let mut client = server.client();
        let _ = std::io::Write::write_all(
            client.stream(),
            (start.to_owned() + &"1".repeat(70_000)).as_bytes(),
        );
        client.is_cut_off();
    }
    server.client().gets("PING", "+PONG");
}

#[test]
fn commands_may_arrive_a_byte_at_a_time_and_inline() {
    let server = Server::ours().start();
    let mut client = server.client();
    let bytes = [&command(&["SET", "a key", "\r\n"])[..], b"\r\n*0\r\nSTRLEN 'a key'\n"].concat();
    bytes.chunks(1).for_each(|byte| client.send_bytes(byte));
    assert_eq!([client.hear(), client.hear()], ["+OK", ":2"]);
}

#[test]
fn an_http_request_runs_none_of_its_body() {
    let server = Server::ours().start();
    let mut browser = server.client();
    browser.send_bytes(b"POST / HTTP/1.1\r\nHost: localhost\r\n\r\nSET planted 1\r\n");
    browser.is_cut_off();
    server.client().gets("EXISTS planted", ":0");
}

#[test]
fn an_attribute_is_sent_only_in_resp3() {
    let server = Server::ours().set("enable-debug-command", "yes").start();
    let mut client = server.client();
    client.gets("DEBUG PROTOCOL attrib", "Some real reply…");
    client.does("HELLO 3");
    client.tell("DEBUG PROTOCOL attrib");
    let mut start = [0; 4];
    std::io::Read::read_exact(client.stream(), &mut start).expect("read the reply");
    assert_eq!(&start, b"|1\r\n");
}

#[test]
fn debug_and_protected_settings_are_off_by_default() {
    let server = Server::ours().start();
    let mut client = server.client();
    client.gets("DEBUG SLEEP 0", "-ERR DEBUG command not allowed…");
    client.gets("CONFIG SET dbfilename other.rdb", "-ERR CONFIG SET failed…");
    client.gets("CONFIG GET protected-mode", "[protected-mode yes]");
}

//! redis.conf as users write it, and as CONFIG REWRITE does.

use std::fs;

use slotwise_e2e::Server;

fn setting(server: &Server, name: &str) -> String {
    let pair = server.client().call(&["CONFIG", "GET", name]);
    pair.as_items().unwrap()[1].as_str().unwrap().into()
}

#[test]
fn a_wrong_line_is_named() {
    for (line, cause) in [
        ("maxmemroy 1gb", "maxmemroy"),
        ("maxmemory plenty", "must be a memory value"),
        ("appendfsync sometimes", "everysec"),
        ("requirepass \"open", "quote"),
        ("loadmodule search.so", "loadmodule"),
        ("include absent.conf", "absent.conf"),
    ] {
        let mut server = Server::ours().file("redis.conf", format!("# Mine\n\n{line}\n")).spawn();
        assert_eq!(server.wait_for_exit().code(), Some(1));
        let log = server.log();
        assert!(
            log.contains("redis.conf") && log.contains("line 3") && log.contains(cause),
            "{log}"
        );
    }
}

#[test]
fn a_file_from_windows_is_read_and_flags_come_last() {
    let server = Server::ours()
        .file("redis.conf", "\u{feff}MaxMemory 2MB\r\ntimeout 5\r\ninclude more.conf\r\n")
        .file("more.conf", "dbfilename \"my dump.rdb\"\r\n")
        .set("timeout", 700)
        .start();
    let settings = ["maxmemory", "timeout", "dbfilename"].map(|name| setting(&server, name));
    assert_eq!(settings, ["2097152", "700", "my dump.rdb"]);
}

#[test]
fn a_rewritten_file_keeps_comments_and_survives_a_restart() {
    let mut server = Server::ours().file("redis.conf", "# Mine\nmaxmemory 50mb\n").start();
    server.client().ok(&["CONFIG", "SET", "maxmemory", "70mb", "masterauth", "two words\n"]);
    server.client().ok(&["CONFIG", "REWRITE"]);
    server.restart();
    assert_eq!(setting(&server, "maxmemory"), "73400320");
    assert_eq!(setting(&server, "masterauth"), "two words\n");
    assert!(fs::read_to_string(server.folder().join("redis.conf")).unwrap().starts_with("# Mine"));
}

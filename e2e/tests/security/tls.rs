//! TLS for clients and between nodes, and certificates that change while a node runs.

use std::io::{ErrorKind, Read};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::sync::Arc;
use std::thread;

use rustls::version::{TLS12, TLS13};
use rustls::{CipherSuite, ClientConfig, DEFAULT_VERSIONS, HandshakeKind};
use slotwise_e2e::{
    Authority, Client, Cluster, PATIENCE, Ports, Program, Server, Value, command, needs_peer,
    wait_until,
};

/// A connection whose PING was answered.
fn served(server: &Server, config: &Arc<ClientConfig>) -> Option<Client> {
    let mut client = Client::try_connect_with(server.address(), Some(config)).unwrap();
    (client.try_call(&["PING"]).ok()?.as_str() == Some("PONG")).then_some(client)
}

#[test]
fn a_stock_client_is_served_and_a_plain_one_is_not() {
    let Some(stock) = needs_peer("redis-7.0") else { return };
    let authority = Authority::generate();
    let server = authority.server().start();
    for version in ["TLSv1.2", "TLSv1.3"] {
        server.client().ok(&["CONFIG", "SET", "tls-protocols", version]);
        let mut cli = Command::new(stock.tool("cli"));
        for (flag, file) in [("--cacert", "ca.crt"), ("--cert", "tls.crt"), ("--key", "tls.key")] {
            cli.arg(flag).arg(authority.path(file));
        }
        cli.args(["--tls", "-h", "127.0.0.1", "-p", &server.port().to_string(), "ECHO", version]);
        let output = cli.output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stdout).trim(), version, "{output:?}");
    }
    assert!(Client::try_connect(server.address()).unwrap().try_call(&["PING"]).is_err());
}

#[test]
fn clients_need_a_certificate_as_tls_auth_clients_says() {
    let (authority, other) = (Authority::generate(), Authority::generate());
    let server = authority.server().start();
    let (known, foreign, expired) = (authority.issue(), other.issue(), authority.issue_expired());
    let admitted = || {
        [Some(&known), None, Some(&foreign), Some(&expired)].map(|identity| {
            served(&server, &authority.client_with(identity, DEFAULT_VERSIONS)).is_some()
        })
    };
    assert_eq!(admitted(), [true, false, false, false]);
    server.client().ok(&["CONFIG", "SET", "tls-auth-clients", "optional"]);
    assert_eq!(admitted(), [true, true, false, false]);
    let folder = other.path("").display().to_string();
    server.client().ok(&["CONFIG", "SET", "tls-auth-clients", "yes", "tls-ca-cert-dir", &folder]);
    assert_eq!(admitted(), [true, false, true, false]);
    server.client().ok(&["CONFIG", "SET", "tls-auth-clients", "no"]);
    assert_eq!(admitted(), [true; 4]);
}

#[test]
fn versions_suites_and_resumption_follow_their_directives() {
    let authority = Authority::generate();
    let server = authority.server().start();
    let mut admin = server.client();
    let mut set = |name, value| admin.ok(&["CONFIG", "SET", name, value]);
    let only = |version| authority.client_with(Some(&authority.issue()), &[version]);
    let resumes = |config: Arc<ClientConfig>| {
        served(&server, &config).unwrap();
        served(&server, &config).unwrap().tls().handshake_kind() == Some(HandshakeKind::Resumed)
    };
    assert!(resumes(only(&TLS12)) && resumes(only(&TLS13)));
    set("tls-session-cache-timeout", "0");
    assert!(!resumes(only(&TLS13)));
    set("tls-session-cache-timeout", "300");
    set("tls-session-caching", "no");
    assert!(!resumes(only(&TLS13)));

    let suite = || served(&server, &only(&TLS13)).unwrap().tls().negotiated_cipher_suite().unwrap();
    set("tls-ciphersuites", "TLS_CHACHA20_POLY1305_SHA256:TLS_AES_128_GCM_SHA256");
    assert_eq!(suite().suite(), CipherSuite::TLS13_AES_128_GCM_SHA256);
    set("tls-prefer-server-ciphers", "yes");
    assert_eq!(suite().suite(), CipherSuite::TLS13_CHACHA20_POLY1305_SHA256);
    set("tls-protocols", "TLSv1.3");
    assert!(served(&server, &only(&TLS12)).is_none());
}

#[test]
fn large_values_and_pipelines_arrive_whole() {
    let authority = Authority::generate();
    let server = authority.server().start();
    let mut client = server.client();
    let value: String = (0..1 << 20).map(|number| format!("{number:08}")).collect();
    client.ok(&["SET", "large", &value]);
    // More than the sockets hold, so that the node has to wait for room.
    client.send_bytes(&command(&["GET", "large"]).repeat(3));
    assert_eq!(server.client().text(&["PING"]), "PONG");
    for _ in 0..3 {
        assert!(client.read().as_str() == Some(&value));
    }
    let counts = client.pipeline((0..20_000).map(|_| command(&["INCR", "count"])));
    assert!(counts.iter().map(Value::as_int).eq((1..=20_000).map(Some)));
}

#[test]
fn a_new_connection_can_stop_a_script() {
    let authority = Authority::generate();
    let server = authority.server().set("busy-reply-threshold", 10).start();
    let mut runner = server.client();
    runner.send(&["EVAL", "while true do end", "0"]);
    wait_until("the script is busy", || server.client().call(&["PING"]).as_str() != Some("PONG"));
    server.client().ok(&["SCRIPT", "KILL"]);
    assert!(matches!(runner.read(), Value::Error(text) if text.contains("killed")));
}

#[test]
fn a_handshake_that_never_comes_is_not_waited_for() {
    let authority = Authority::generate();
    let server = authority.server().clustered().start();
    let silent = [server.address(), server.bus_address()].map(TcpStream::connect);
    for mut socket in silent.map(Result::unwrap) {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let end = socket.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(end, Ok(0) | Err(ErrorKind::ConnectionReset)), "{end:?}");
    }
}

#[test]
fn certificates_are_replaced_under_load_and_never_by_wrong_ones() {
    let authority = Authority::generate();
    let server = authority.server().set("tls-auto-reload-interval", 1).start();
    let (first, next) = (server.info("tls_digest"), authority.issue());
    let replace = || {
        let is_refused = |why: &str| {
            wait_until(why, || server.log().contains(why));
            assert_eq!(server.info("tls_digest"), first);
        };
        authority.write("tls.crt", &next.certificate[..200]);
        is_refused("is cut short");
        authority.write("tls.crt", &next.certificate);
        is_refused("is not the key of");
        authority.install(&authority.issue_expired());
        is_refused("has expired");
        authority.install(&next);
        wait_until("the new certificate is in use", || server.info("tls_digest") == next.digest());
    };
    let (mut lasting, mut count) = (server.client(), 0);
    thread::scope(|scope| {
        let replacing = scope.spawn(replace);
        while !replacing.is_finished() {
            assert_eq!(lasting.int(&["INCR", "count"]), count + 1);
            assert_eq!(server.client().int(&["INCR", "count"]), count + 2);
            count += 2;
        }
    });
    assert_eq!(lasting.int(&["INCR", "count"]), count + 1);
    let newcomer = served(&server, &authority.client()).unwrap();
    assert_eq!(newcomer.tls().peer_certificates(), Some(&[next.der()][..]));
}

#[test]
fn config_set_loads_the_files_or_changes_nothing() {
    let authority = Authority::generate();
    let server = authority.server().start();
    let (mut client, next) = (server.client(), authority.issue());
    let path = authority.path("tls.crt").display().to_string();
    authority.install(&next);
    client.ok(&["CONFIG", "SET", "tls-cert-file", &path]);
    assert_eq!(server.info("tls_digest"), next.digest());
    let error = client.error(&["CONFIG", "SET", "tls-key-file", &path]);
    assert!(error.contains("has no whole, unencrypted key"), "{error}");
    client.ok(&["CONFIG", "SET", "tls-auth-clients", "optional"]);
    assert_eq!(server.info("tls_digest"), next.digest());
    assert_eq!(Server::ours().start().client().info("tls_digest"), None);
}

#[test]
fn a_missing_file_stops_the_start_and_is_named() {
    let authority = Authority::generate();
    let mut server = authority.server().set("tls-key-file", "absent.key").spawn();
    assert!(!server.wait_for_exit().success());
    assert!(server.log().contains("cannot read tls-key-file absent.key"), "{}", server.log());
}

#[test]
fn a_cluster_replicates_moves_slots_and_fails_over() {
    let authority = Authority::generate();
    let mut cluster = authority.cluster(3).replicas(1).set("cluster-secret", "s3cret").start();
    // The keys with the tag b are in slot 3300, and those with the tag f in slot 3168.
    let (value, mut source) = ("v".repeat(100_000), cluster[0].client());
    (0..30).for_each(|number| source.ok(&["SET", &format!("{{b}}{number}"), &value]));
    let (from, to, mut target) = (cluster[0].id(), cluster[1].id(), cluster[1].client());

    target.ok(&["CLUSTER", "SETSLOT", "3168", "IMPORTING", &from]);
    for key in ["{f}1", "{f}2"] {
        source.ok(&["SET", key, &value]);
        source.ok(&["MIGRATE", "127.0.0.1", &cluster[1].port().to_string(), key, "0", "60000"]);
    }
    assert_eq!(target.int(&["CLUSTER", "COUNTKEYSINSLOT", "3168"]), 2);
    target.ok(&["CLUSTER", "SETSLOT", "3168", "STABLE"]);

    source.ok(&["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", "3300", "3300", "NODE", &to]);
    let moved = Value::Error(format!("MOVED 3300 {}", cluster[1].address()));
    wait_until("the slot has moved", || source.call(&["EXISTS", "{b}0"]) == moved);
    cluster.wait_until_settled();
    cluster[1].kill();
    wait_until("the replica takes over", || cluster[4].is_primary());
    let mut router = cluster.router();
    for number in 0..30 {
        assert!(router.call(&["GET", &format!("{{b}}{number}")]).as_str() == Some(&value));
    }
    cluster[1].restart();
    cluster.wait_until_settled();
    assert_eq!(cluster[1].client().int(&["CLUSTER", "COUNTKEYSINSLOT", "3300"]), 30);
}

#[test]
fn the_bus_takes_only_certificates_of_its_authority_whatever_clients_need() {
    let (authority, other) = (Authority::generate(), Authority::generate());
    let member = authority.server().clustered().set("tls-auth-clients", "no").start();
    let anonymous = authority.client_with(None, DEFAULT_VERSIONS);
    let mut caller = Client::try_connect_with(member.bus_address(), Some(&anonymous)).unwrap();
    assert!(caller.try_call(&["PING"]).is_err());
    wait_until("the caller is refused", || member.log().contains("peer sent no certificates"));

    // It trusts the member, and shows it a certificate from elsewhere.
    let stranger = (authority.server().clustered().set("cluster-node-timeout", 1000))
        .set("tls-client-cert-file", other.path("tls.crt").display())
        .set("tls-client-key-file", other.path("tls.key").display())
        .start();
    let impostor = other.server().clustered().start();
    stranger.meet(&member);
    stranger.meet(&impostor);
    wait_until("both meetings are given up", || stranger.nodes().len() == 1);
    assert!(stranger.log().contains("invalid peer certificate"), "{}", stranger.log());
    assert_eq!((member.nodes().len(), impostor.nodes().len()), (1, 1));
}

#[test]
fn tls_is_turned_on_and_off_across_a_stop() {
    let authority = Authority::generate();
    let mut cluster = Cluster::with_shards(2).replicas(1).set("appendonly", "yes").start();
    cluster.router().call(&["SET", "key", "value"]);
    let plain = cluster[0].directives.clone();
    for tls in [Some(authority.client()), None] {
        // Replicas go first, so that no primary hands over.
        cluster.iter_mut().rev().for_each(|server| assert!(server.stop().success()));
        for server in cluster.iter_mut() {
            (server.tls, server.directives) = (tls.clone(), plain.clone());
            server.directives.extend(tls.iter().flat_map(|_| authority.directives()));
            server.restart();
        }
        let view = cluster.wait_until_settled();
        let is_listed =
            |server: &Server| view.iter().any(|line| line.address == server.address().to_string());
        assert!(cluster.iter().all(is_listed), "{view:?}");
        assert_eq!(cluster.router().call(&["GET", "key"]).as_str(), Some("value"));
    }
}

#[test]
fn a_cluster_with_valkey_gives_each_client_ports_of_its_own_kind() {
    let Some(valkey) = needs_peer("valkey-9") else { return };
    let authority = Authority::generate();
    // Each primary has a replica of the other kind, and every node has a plain port too.
    let programs = [Program::ours(), valkey.clone(), valkey, Program::ours()];
    let mut cluster = authority.cluster(2).replicas(1).programs(programs).start_apart();
    let ports = Ports::reserve(4);
    let plain = |index: usize| SocketAddr::from(([127, 0, 0, 1], ports.first() + index as u16));
    for (index, server) in cluster.iter_mut().enumerate() {
        server.directives.push(("port".into(), plain(index).port().to_string()));
        server.restart();
    }
    cluster.form();

    // Slot 3300 is the first node's, and slot 15495 the second's.
    for (asked, owner, key, slot) in [(0, 1, "a", 15495), (1, 0, "b", 3300)] {
        let mut writer = cluster[owner].client();
        writer.ok(&["SET", key, "value"]);
        assert_eq!(writer.int(&["WAIT", "1", "0"]), 1);
        let (with_tls, without) = (cluster[asked].client(), Client::try_connect(plain(asked)));
        for (mut client, address) in
            [(with_tls, cluster[owner].address()), (without.unwrap(), plain(owner))]
        {
            assert_eq!(client.error(&["GET", key]), format!("MOVED {slot} {address}"));
            assert!(client.text(&["CLUSTER", "NODES"]).contains(&format!(" {address}@")));
            let slots = client.call(&["CLUSTER", "SLOTS"]);
            let primary = &slots.as_items().unwrap()[owner].as_items().unwrap()[2];
            assert_eq!(primary.as_items().unwrap()[1].as_int(), Some(address.port().into()));
        }
    }
    let ports_in_shards = |server: &Server| {
        let shards = server.client().call(&["CLUSTER", "SHARDS"]);
        let teams = shards.as_items().unwrap().iter().map(|shard| &shard.as_items().unwrap()[3]);
        let nodes = teams.flat_map(|team| team.as_items().unwrap());
        // The id, `port` and `tls-port`.
        let mut nodes: Vec<_> =
            nodes.map(|node| format!("{:?}", &node.as_items().unwrap()[..6])).collect();
        nodes.sort();
        nodes
    };
    assert_eq!(ports_in_shards(&cluster[0]), ports_in_shards(&cluster[1]));

    // Each kind starts from the file that the other has written.
    let (ours, theirs) = (cluster[3].program.clone(), cluster[2].program.clone());
    (cluster[2].program, cluster[3].program) = (ours, theirs);
    cluster[2..].iter_mut().for_each(Server::restart);
    cluster.wait_until_settled();
}

//! The bus secret: what those without it can do, and how a running cluster takes one up.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use slotwise_e2e::{Cluster, PATIENCE, Server, Value, wait_until};

const SECRET: &str = "open-sesame";
/// The lengths of the dialler's greeting with its nonce, and of each later step and each tag.
const GREETING: usize = 40;
const STEP: usize = 32;

fn member() -> Server {
    Server::ours().clustered().set("cluster-secret", SECRET).start()
}

fn patient(socket: TcpStream) -> TcpStream {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn call(server: &Server) -> TcpStream {
    patient(TcpStream::connect(server.bus_address()).unwrap())
}

/// Has a node dial the test, as it would a node that it is to meet.
fn be_called_by(server: &Server) -> TcpStream {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port().to_string();
    server.client().ok(&["CLUSTER", "MEET", "127.0.0.1", &port, &port]);
    patient(listener.accept().unwrap().0)
}

fn take(socket: &mut TcpStream, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    socket.read_exact(&mut bytes).unwrap();
    bytes
}

fn take_record(socket: &mut TcpStream) -> Vec<u8> {
    let head = take(socket, 4);
    let length = u32::from_be_bytes(head[..].try_into().unwrap()) as usize;
    [head, take(socket, length + STEP)].concat()
}

/// All that comes before the node closes the connection.
fn rest(socket: &mut TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    let end = socket.read_to_end(&mut bytes).map_err(|error| error.kind());
    assert!(matches!(end, Ok(_) | Err(ErrorKind::ConnectionReset)), "{end:?}");
    bytes
}

/// A link between two nodes that goes through the test, just after its handshake.
struct Relay {
    dialler: TcpStream,
    answerer: TcpStream,
    /// What the dialler has said, and what the answerer has.
    recorded: [Vec<u8>; 2],
}

impl Relay {
    fn between(from: &Server, to: &Server) -> Relay {
        let mut sockets = [be_called_by(from), call(to)];
        let mut recorded = [Vec::new(), Vec::new()];
        for (side, length) in [(0, GREETING), (1, STEP), (0, STEP), (1, STEP)] {
            let step = take(&mut sockets[side], length);
            sockets[1 - side].write_all(&step).unwrap();
            recorded[side].extend(step);
        }
        let [dialler, answerer] = sockets;
        Relay { dialler, answerer, recorded }
    }
}

fn has_heard_nothing(server: &Server) -> bool {
    server.info("cluster_stats_messages_received") == "0"
}

#[test]
fn a_node_without_the_secret_neither_learns_nor_changes_anything() {
    let member = Server::ours().clustered().set("cluster-secret", SECRET);
    let member = member.set("cluster-node-timeout", 1000).start();
    let stranger = || Server::ours().clustered().set("cluster-node-timeout", 1000);
    let strangers = [stranger().start(), stranger().set("cluster-secret", "a-guess").start()];
    for stranger in &strangers {
        stranger.meet(&member);
        member.meet(stranger);
    }
    for server in strangers.iter().chain([&member]) {
        wait_until("the meetings are given up", || server.nodes().len() == 1);
        assert!(has_heard_nothing(server));
    }
    assert!(member.log().contains("No link of the cluster bus"), "{}", member.log());
}

#[test]
fn a_recorded_handshake_gains_nothing_on_either_side() {
    let (first, second) = (member(), member());
    let Relay { mut dialler, mut answerer, recorded: [mut said, mut answered] } =
        Relay::between(&first, &second);
    let meet = take_record(&mut dialler);
    answerer.write_all(&meet).unwrap();
    said.extend(meet);
    answered.extend(take_record(&mut answerer));
    assert_eq!(second.nodes().len(), 2, "the recording is of a meeting that worked");

    let target = member();
    let mut socket = call(&target);
    socket.write_all(&said[..GREETING]).unwrap();
    assert_ne!(take(&mut socket, STEP), answered[..STEP]);
    socket.write_all(&said[GREETING..]).unwrap();
    assert_eq!(rest(&mut socket), b"");

    let mut socket = be_called_by(&target);
    assert_ne!(take(&mut socket, GREETING), said[..GREETING]);
    socket.write_all(&answered[..STEP]).unwrap();
    take(&mut socket, STEP);
    socket.write_all(&answered[STEP..]).unwrap();
    assert_eq!(rest(&mut socket), b"");
    assert!(has_heard_nothing(&target));
}

#[test]
fn a_proof_is_not_taken_back_as_the_answer() {
    let server = member();
    let mut socket = be_called_by(&server);
    let greeting = take(&mut socket, GREETING);
    socket.write_all(&greeting[GREETING - STEP..]).unwrap();
    let proof = take(&mut socket, STEP);
    socket.write_all(&proof).unwrap();
    assert_eq!(rest(&mut socket), b"");
}

#[test]
fn a_relay_can_neither_change_nor_add_nor_repeat_messages() {
    let (first, second) = (member(), member());
    let changed = |mut record: Vec<u8>| {
        // A bit of the sender's current epoch.
        record[4 + 23] ^= 1;
        record
    };
    let unsigned = |record: Vec<u8>| record[4..record.len() - STEP].to_vec();
    for tamper in [changed, unsigned] {
        let mut relay = Relay::between(&first, &second);
        relay.answerer.write_all(&tamper(take_record(&mut relay.dialler))).unwrap();
        assert_eq!(rest(&mut relay.answerer), b"");
        assert!(has_heard_nothing(&second));
    }

    let mut relay = Relay::between(&first, &second);
    let meet = take_record(&mut relay.dialler);
    relay.dialler.write_all(&meet).unwrap();
    rest(&mut relay.dialler);
    assert!(has_heard_nothing(&first));
    relay.answerer.write_all(&meet).unwrap();
    take_record(&mut relay.answerer);
    relay.answerer.write_all(&meet).unwrap();
    rest(&mut relay.answerer);
    assert_eq!(second.info("cluster_stats_messages_meet_received"), "1");
}

#[test]
fn a_handshake_that_stops_halfway_is_closed() {
    let server = member();
    let greeting = take(&mut be_called_by(&server), GREETING);
    let [mut ended, mut silent] = [call(&server), call(&server)];
    ended.write_all(&greeting[..20]).unwrap();
    ended.shutdown(Shutdown::Write).unwrap();
    assert_eq!(rest(&mut ended), b"");
    silent.write_all(&greeting).unwrap();
    assert_eq!(rest(&mut silent).len(), STEP);
}

#[test]
fn a_running_cluster_takes_up_a_secret_without_a_failover() {
    let cluster = Cluster::with_shards(3).replicas(1).start();
    let before = cluster.wait_until_settled();
    // Every link carries something at every step, and one message fills several records.
    let message = "m".repeat(200_000);
    let mut listeners: Vec<_> = cluster.iter().map(Server::client).collect();
    for listener in &mut listeners {
        listener.call(&["SUBSCRIBE", "news"]);
    }
    for mode in ["accept", "offer", "require"] {
        for server in cluster.iter() {
            let set = ["CONFIG", "SET", "cluster-secret", SECRET, "cluster-secret-mode", mode];
            server.client().ok(&set);
            assert_eq!(cluster.wait_until_settled(), before);
        }
        for server in cluster.iter() {
            server.client().int(&["PUBLISH", "news", &message]);
            for listener in &mut listeners {
                assert!(listener.read().as_items().unwrap()[2].as_str() == Some(&message));
            }
        }
    }
    for server in cluster.iter() {
        assert!(!server.log().contains("Suspecting"), "{}", server.log());
    }
}

#[test]
fn each_mode_dials_and_accepts_as_it_says() {
    let server = member();
    let stock_meet = {
        let stranger = Server::ours().clustered().start();
        let mut socket = be_called_by(&stranger);
        let head = take(&mut socket, 8);
        let length = u32::from_be_bytes(head[4..].try_into().unwrap()) as usize;
        let mut meet = [head, take(&mut socket, length - 8)].concat();
        // A stock server does not offer to read compact heartbeats.
        meet[2245] = 0;
        meet
    };
    let mut plain_links = Vec::new();
    for (mode, start) in [("accept", b"RCmb"), ("offer", b"SWpr")] {
        server.client().ok(&["CONFIG", "SET", "cluster-secret-mode", mode]);
        assert_eq!(take(&mut be_called_by(&server), 4), start);
        Relay::between(&member(), &server);
        let mut socket = call(&server);
        socket.write_all(&stock_meet).unwrap();
        assert_eq!(take(&mut socket, 4), b"RCmb");
        plain_links.push(socket);
    }
    server.client().ok(&["CONFIG", "SET", "cluster-secret-mode", "require"]);
    plain_links.iter_mut().for_each(|socket| drop(rest(socket)));
    let mut socket = call(&server);
    socket.write_all(&stock_meet).unwrap();
    assert_eq!(rest(&mut socket), b"");
}

#[test]
fn the_secret_is_never_shown() {
    let server = Server::ours().clustered().set("slowlog-log-slower-than", 0).start();
    let (mut client, mut monitor) = (server.client(), server.client());
    monitor.ok(&["MONITOR"]);
    client.ok(&["CONFIG", "SET", "cluster-secret", SECRET]);
    let mut shown = vec![
        client.call(&["CONFIG", "SET", "cluster-secret", SECRET, "cluster-secret", SECRET]),
        client.call(&["CONFIG", "GET", "*"]),
        client.call(&["SLOWLOG", "GET"]),
        client.call(&["ECHO", "over"]),
    ];
    while !text_of(shown.last().unwrap()).contains("\"ECHO\"") {
        shown.push(monitor.read());
    }
    let shown = shown.iter().map(text_of).collect::<String>() + &server.log();
    assert!(shown.contains("(redacted)") && !shown.contains(SECRET), "{shown}");
}

fn text_of(value: &Value) -> String {
    match (value, value.as_items()) {
        (Value::Error(text), _) => text.clone(),
        (_, Some(items)) => items.iter().map(text_of).collect(),
        _ => value.as_str().unwrap_or_default().into(),
    }
}

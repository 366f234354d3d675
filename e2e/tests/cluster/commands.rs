//! The CLUSTER subcommands, with a stock server as the oracle.

use slotwise_e2e::{Cluster, Program, Server, Value, needs_peer, wait_until};

/// Each is given to a lone node, in this order. `ID0` is the node's id.
const ALONE: &str = "\
    GET a|CLUSTER SLOTS|CLUSTER LINKS|CLUSTER KEYSLOT {a}b|CLUSTER NOPE|CLUSTER MYID 1|\
    CLUSTER SET-CONFIG-EPOCH x|CLUSTER SET-CONFIG-EPOCH -1|CLUSTER SET-CONFIG-EPOCH 5|\
    CLUSTER SET-CONFIG-EPOCH 6|CLUSTER BUMPEPOCH|CLUSTER ADDSLOTS 16384|CLUSTER ADDSLOTS 1 1|\
    CLUSTER ADDSLOTS 1 2 x|CLUSTER ADDSLOTS 1 2 7|CLUSTER ADDSLOTS 3 2|CLUSTER DELSLOTS 3|\
    CLUSTER DELSLOTS 2|CLUSTER ADDSLOTSRANGE 10 9|CLUSTER ADDSLOTSRANGE 10 20 30|\
    CLUSTER ADDSLOTSRANGE 10 20 15 30|CLUSTER ADDSLOTSRANGE 10 20 30 40|CLUSTER DELSLOTSRANGE 15 25|\
    CLUSTER DELSLOTSRANGE 12 14|CLUSTER SLOTS|CLUSTER SHARDS|CLUSTER NODES|HELLO 3|CLUSTER SLOTS|\
    CLUSTER SHARDS|CLUSTER NODES|CLUSTER MEET nowhere 1|CLUSTER MEET 127.0.0.1 x|\
    CLUSTER MEET 127.0.0.1 1 x|CLUSTER MEET 127.0.0.1 70000|CLUSTER MEET 127.0.0.1 1 2 3|\
    CLUSTER FORGET x|CLUSTER FORGET ID0|CLUSTER REPLICATE x|CLUSTER REPLICATE ID0|CLUSTER REPLICAS x|\
    CLUSTER REPLICAS ID0|CLUSTER SLAVES ID0|CLUSTER COUNT-FAILURE-REPORTS x|\
    CLUSTER COUNT-FAILURE-REPORTS ID0|CLUSTER FAILOVER|CLUSTER FAILOVER NOW|CLUSTER FAILOVER FORCE 1|\
    CLUSTER SETSLOT x STABLE|CLUSTER SETSLOT 1 STABLE|CLUSTER SETSLOT 1 WRONG|\
    CLUSTER SETSLOT 1 MIGRATING x|CLUSTER SETSLOT 2 MIGRATING ID0|CLUSTER SETSLOT 1 IMPORTING ID0|\
    CLUSTER SETSLOT 2 IMPORTING x|CLUSTER SETSLOT 2 NODE x|CLUSTER SETSLOT 2 NODE ID0|\
    CLUSTER COUNTKEYSINSLOT 16384|CLUSTER GETKEYSINSLOT 1 -1|CLUSTER SAVECONFIG|CLUSTER FLUSHSLOTS|\
    CLUSTER SLOTS|CLUSTER RESET NOW|CLUSTER RESET|CLUSTER NODES";

/// Each goes to the node with that number. 0 and 1 are primaries, and 2 is the replica of 0.
const TOGETHER: &str = "\
    0 SET b 1|0 GET a|0 MGET a b|2 GET b|2 READONLY|2 SET b 2|2 GET a|2 READWRITE|0 SELECT 1|\
    0 CLUSTER COUNTKEYSINSLOT 3300|0 CLUSTER GETKEYSINSLOT 3300 5|0 CLUSTER FLUSHSLOTS|\
    0 CLUSTER RESET|0 CLUSTER SET-CONFIG-EPOCH 9|0 CLUSTER REPLICATE ID1|1 CLUSTER REPLICATE ID2|\
    2 CLUSTER FORGET ID0|2 CLUSTER SETSLOT 1 STABLE|0 CLUSTER REPLICAS ID2|\
    0 CLUSTER SETSLOT 3300 MIGRATING ID2|0 CLUSTER SETSLOT 3300 NODE ID1|\
    1 CLUSTER SETSLOT 3300 IMPORTING ID0|0 CLUSTER SETSLOT 3300 MIGRATING ID1|0 GET b|0 GET {b}x|\
    0 MGET b {b}x|0 MGET b b|1 GET b|1 ASKING|1 GET b|1 GET b|1 ASKING|1 MGET b {b}x|\
    0 SPUBLISH b hello|0 CLUSTER SETSLOT 3300 STABLE|0 GET {b}x";

fn show(reply: &Value) -> String {
    let list =
        |items: Vec<&Value>| -> String { items.iter().map(|item| show(item) + " ").collect() };
    match reply {
        Value::Array(items) => format!("[{}]", list(items.iter().collect())),
        Value::Map(pairs) => list(pairs.iter().flat_map(|(key, value)| [key, value]).collect()),
        Value::Verbatim { text, .. } => format!("Verbatim({})", String::from_utf8_lossy(text)),
        Value::Bulk(text) => format!("Bulk({})", String::from_utf8_lossy(text)),
        other => format!("{other:?}"),
    }
}

/// A reply as text, without what differs from one cluster to the next.
fn anonymous(reply: &Value, servers: &[Server]) -> String {
    let mut text = show(reply);
    for (index, server) in servers.iter().enumerate() {
        text = text.replace(&server.id(), &format!("ID{index}"));
        text = text.replace(&format!("@{}", server.bus_address().port()), "@BUS");
        for form in [":{}", "Int({})"] {
            text = text
                .replace(&form.replace("{}", &server.port().to_string()), &format!("PORT{index}"));
        }
    }
    text
}

fn compare(transcript: impl Fn(&Program) -> Vec<String>) {
    let Some(peer) = needs_peer("redis-8.0") else { return };
    let pairs = transcript(&Program::ours()).into_iter().zip(transcript(&peer));
    let differences = pairs.filter(|(ours, theirs)| ours != theirs);
    let report: Vec<_> = differences.map(|(a, b)| format!("ours:  {a}\nstock: {b}")).collect();
    assert!(report.is_empty(), "{}", report.join("\n"));
}

#[test]
fn a_lone_node_answers_as_a_stock_server_does() {
    compare(|program| {
        let servers =
            [Server::of(program).clustered().set("cluster-announce-hostname", "localhost").start()];
        let (mut client, id) = (servers[0].client(), servers[0].id());
        let answers = ALONE.split('|').filter_map(|line| {
            let reply = client.call(&line.replace("ID0", &id).split(' ').collect::<Vec<_>>());
            (line != "HELLO 3").then(|| format!("{line}: {}", anonymous(&reply, &servers)))
        });
        answers.collect()
    });
}

#[test]
fn members_of_a_cluster_answer_as_stock_servers_do() {
    compare(|program| {
        let cluster = Cluster::with_shards(2).replicas(1).programs([program.clone()]).start();
        let mut clients: Vec<_> = cluster.iter().map(Server::client).collect();
        let ids: Vec<_> = cluster.iter().map(Server::id).collect();
        let answer = |line: &str| {
            let id =
                |word: &str| Some(ids[word.strip_prefix("ID")?.parse::<usize>().ok()?].clone());
            let words: Vec<_> =
                line.split(' ').map(|word| id(word).unwrap_or(word.into())).collect();
            let reply = clients[words[0].parse::<usize>().unwrap()].call(&words[1..]);
            format!("{line}: {}", anonymous(&reply, &cluster))
        };
        TOGETHER.split('|').map(answer).collect()
    });
}

#[test]
fn every_node_gives_the_same_slots_and_the_announced_hostnames() {
    let builder = Cluster::with_shards(3).replicas(2).set("cluster-announce-hostname", "localhost");
    let cluster = builder.set("cluster-preferred-endpoint-type", "hostname").start();
    let slots = |server: &Server| anonymous(&server.client().call(&["CLUSTER", "SLOTS"]), &cluster);
    wait_until("all list all nine nodes, in one order", || {
        let first = slots(&cluster[0]);
        first.matches("localhost").count() == 9
            && cluster.iter().all(|server| slots(server) == first)
    });
    let moved = cluster[1].client().error(&["GET", "b"]);
    assert_eq!(moved, format!("MOVED 3300 localhost:{}", cluster[0].port()));
}

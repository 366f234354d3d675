//! Data of every type, and a description of it that does not depend on which server holds a key.

use std::collections::BTreeMap;

use slotwise_e2e::{Client, Router, Server, Value};

const LIBRARY: &str = "#!lua name=seven\nredis.register_function('seven', function() return 7 end)";
/// Keys that are being written to, and so are in no description.
pub const LIVE: &str = "live:";

pub fn fill(servers: &[Server]) {
    let mut router = Router::new(servers.iter().map(Server::address));
    let mut run = |line: &str| {
        let mut words: Vec<_> = line.split(' ').collect();
        // The router goes by the second word. A key elsewhere has an @, and its owner is sought.
        let reply = match words.iter().position(|word| word.starts_with('@')) {
            None => router.call(&words),
            Some(index) => {
                words[index] = &words[index][1..];
                let mut replies = servers.iter().map(|server| server.client().call(&words));
                replies.find(|reply| !matches!(reply, Value::Error(_))).expect(line)
            }
        };
        assert!(!matches!(reply, Value::Error(_)), "{line:.80}: {reply:?}");
    };
    run("SET text hello PXAT 4102444800123");
    run("SET number -12345");
    run("SETBIT bits 1000 1");
    run("PFADD visitors a b c");
    run("GEOADD places 13.36 38.11 palermo");
    run("XGROUP CREATE @empty readers $ MKSTREAM");
    // The large ones are restored in pieces.
    for (size, count, width) in [("small", 5, 1), ("large", 700, 400)] {
        let all =
            |item: &dyn Fn(usize) -> String| (0..count).map(item).collect::<Vec<_>>().join(" ");
        run(&format!("RPUSH {size}-list {}", all(&|n| format!("{n:0width$}"))));
        run(&format!("SADD {size}-set {}", all(&|n| format!("{n:0width$}"))));
        run(&format!("HSET {size}-hash {}", all(&|n| format!("field{n} {n:0width$}"))));
        run(&format!("ZADD {size}-scores {}", all(&|n| format!("{}.1 {n:0width$}", n % 7))));
        run(&format!("ZADD {size}-scores -inf low +inf high 1e-300 tiny"));
        (1..=count.min(150)).for_each(|n| run(&format!("XADD {size}-stream {n}-1 n {n}")));
        run(&format!("XGROUP CREATE @{size}-stream readers 0"));
        run(&format!("XREADGROUP GROUP readers alice COUNT 3 STREAMS @{size}-stream >"));
        run(&format!("XDEL {size}-stream 4-1"));
        for kind in ["list", "hash", "stream"] {
            run(&format!("EXPIRE {size}-{kind} 100000"));
        }
    }
    (0..200).for_each(|n| run(&format!("SET key{n} {n}")));
    for primary in servers.iter().filter(|server| server.is_primary()) {
        assert_eq!(primary.client().text(&["FUNCTION", "LOAD", LIBRARY]), "seven");
    }
}

/// A string that does not compress, in the first of three shards.
pub fn add_noise(server: &Server, megabytes: usize) {
    let mut noise = vec![0; megabytes << 20];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    server.client().ok(&[&b"SET"[..], b"{b}noise", &noise]);
}

fn describe(client: &mut Client, key: &str) -> Vec<Value> {
    let kind = client.text(&["TYPE", key]);
    let mut items = |words: &[&str]| client.call(words).as_items().unwrap().to_vec();
    let sorted = |items: Vec<Value>, width| {
        let mut rows: Vec<_> = items.chunks(width).collect();
        rows.sort_by_key(|row| row[0].as_bytes());
        rows.concat()
    };
    let value = match kind.as_str() {
        "string" => items(&["MGET", key]),
        "list" => items(&["LRANGE", key, "0", "-1"]),
        "set" => sorted(items(&["SMEMBERS", key]), 1),
        "hash" => sorted(items(&["HGETALL", key]), 2),
        "zset" => {
            // Servers print the same number differently.
            let score = |pair: &[Value]| Value::Double(pair[1].as_str().unwrap().parse().unwrap());
            let pairs = items(&["ZRANGE", key, "0", "-1", "WITHSCORES"]);
            pairs.chunks(2).flat_map(|pair| [pair[0].clone(), score(pair)]).collect()
        }
        _ => {
            let group = items(&["XINFO", "GROUPS", key])[0].as_items().unwrap()[..8].to_vec();
            [items(&["XRANGE", key, "-", "+"]), items(&["XPENDING", key, "readers"]), group]
                .concat()
        }
    };
    [vec![Value::Simple(kind), client.call(&["PEXPIRETIME", key])], value].concat()
}

pub struct Content(BTreeMap<String, Vec<Value>>);

impl Content {
    /// Of the primaries together. No key may be on two of them.
    #[track_caller]
    pub fn of(servers: &[Server]) -> Content {
        let mut found = BTreeMap::new();
        for server in servers.iter().filter(|server| server.is_primary()) {
            let mut client = server.client();
            let keys = client.call(&["KEYS", "*"]);
            let keys = keys.as_items().unwrap().iter().map(|key| key.as_str().unwrap());
            for key in keys.filter(|key| !key.starts_with(LIVE)) {
                let earlier = found.insert(key.to_owned(), describe(&mut client, key));
                assert!(earlier.is_none(), "{key} is there twice");
            }
        }
        Content(found)
    }

    pub fn keys(&self) -> usize {
        self.0.len()
    }

    #[track_caller]
    pub fn assert_on(&self, servers: &[Server]) {
        let found = Content::of(servers).0;
        for key in self.0.keys().chain(found.keys()) {
            let (wanted, found) = (self.0.get(key), found.get(key));
            assert!(wanted == found, "{key} is {:.300} and not {:.300}", show(found), show(wanted));
        }
    }
}

fn show(description: Option<&Vec<Value>>) -> String {
    format!("{description:?}")
}

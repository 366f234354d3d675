//! Data of every type, and a description of a server's data that is the same for any make.

use std::collections::BTreeMap;

use crate::{Client, Server, Value, command};

const LIBRARY: &str = "#!lua name=LIB\nredis.register_function('LIB', function() return 7 end)";

fn is_clustered(server: &Server) -> bool {
    server.info("cluster_enabled") == "1"
}

/// Small and large values of every type, under names that start with `tag`. In a cluster that must
/// be a hash tag of this server's. Outside one, a second database is used too.
pub fn fill(server: &Server, tag: &str) {
    let mut lines = vec![
        "SET @text hello PXAT 4102444800000".to_owned(),
        "SET @number -12345".into(),
        format!("SET @repetitive {}", "ab".repeat(40_000)),
        "SETBIT @bits 1000 1".into(),
        "PFADD @visitors a b c".into(),
        "GEOADD @places 13.36 38.11 palermo".into(),
        "ZADD @edges -inf low +inf high 0.1 tenth".into(),
        "XGROUP CREATE @empty readers $ MKSTREAM".into(),
    ];
    for (size, count) in [("small", 5), ("large", 700)] {
        for n in 1..=count {
            lines.push(format!("RPUSH @{size}-list {n} item{n}"));
            lines.push(format!("SADD @{size}-integers {}", n * 1_000_003));
            lines.push(format!("SADD @{size}-set member{n}"));
            lines.push(format!("HSET @{size}-hash field{n} {n}"));
            lines.push(format!("ZADD @{size}-scores {}.5 member{n}", n % 7));
            lines.push(format!("XADD @{size}-stream {n}-1 n {n} field{} x", n % 3));
        }
        lines.push(format!("XGROUP CREATE @{size}-stream readers 0"));
        lines.push(format!("XREADGROUP GROUP readers alice COUNT 3 STREAMS @{size}-stream >"));
        lines.push(format!("XACK @{size}-stream readers 2-1"));
        lines.push(format!("XDEL @{size}-stream 4-1"));
        lines.push(format!("SPOP @{size}-set"));
        lines.push(format!("EXPIRE @{size}-hash 100000"));
    }
    if !is_clustered(server) {
        lines.extend(["SELECT 3".into(), "SET @elsewhere 3".into()]);
    }
    let words = |line: &String| command(&line.replace('@', tag).split(' ').collect::<Vec<_>>());
    let library =
        command(&["FUNCTION", "LOAD", &LIBRARY.replace("LIB", &tag.replace(['{', '}'], ""))]);
    for reply in server.client().pipeline(lines.iter().map(words).chain([library])) {
        assert!(!matches!(reply, Value::Error(_)), "{reply:?}");
    }
}

/// `count` strings of `size` bytes that do not compress.
pub fn fill_with_noise(server: &Server, tag: &str, count: usize, size: usize) {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut value = vec![0; size];
    server.client().pipeline((0..count).map(|n| {
        rng.fill(&mut value);
        command(&[b"SET", format!("{tag}{n}").as_bytes(), &value])
    }));
}

fn items(reply: Value) -> Vec<Value> {
    reply.as_items().unwrap_or_else(|| panic!("{reply:?} is no array")).to_vec()
}

fn sorted(reply: Value, width: usize) -> String {
    let mut rows: Vec<_> = items(reply).chunks(width).map(|row| format!("{row:?}")).collect();
    rows.sort();
    rows.concat()
}

fn describe_stream(client: &mut Client, key: &[u8]) -> String {
    let mut parts = vec![client.call(&[b"XRANGE", key, b"-", b"+"])];
    for group in items(client.call(&[b"XINFO", &b"GROUPS"[..], key])).into_iter().map(items) {
        // Its name, consumers, pending count and last id. Servers estimate the rest differently.
        parts.extend_from_slice(&group[..8]);
        parts.push(client.call(&[b"XPENDING", key, group[1].as_bytes().unwrap()]));
    }
    format!("{parts:?}")
}

fn describe(client: &mut Client, key: &[u8]) -> String {
    let kind = client.text(&[b"TYPE", key]);
    let value = match kind.as_str() {
        "string" => format!("{:?}", client.call(&[b"GET", key]).as_bytes().map(<[u8]>::to_vec)),
        "list" => format!("{:?}", client.call(&[b"LRANGE", key, b"0", b"-1"])),
        "set" => sorted(client.call(&[b"SMEMBERS", key]), 1),
        "hash" => sorted(client.call(&[b"HGETALL", key]), 2),
        "zset" => {
            let pairs = items(client.call(&[b"ZRANGE", key, b"0", b"-1", b"WITHSCORES"]));
            let score = |pair: &[Value]| pair[1].as_str().unwrap().parse::<f64>().unwrap();
            pairs.chunks(2).map(|pair| format!("{:?} {}", pair[0], score(pair))).collect()
        }
        _ => describe_stream(client, key),
    };
    format!("{kind} until {} {value}", client.int(&[b"PEXPIRETIME", key]))
}

#[derive(Debug)]
pub struct Content(BTreeMap<String, String>);

impl Content {
    pub fn of(server: &Server) -> Content {
        let (mut client, mut found) = (server.client(), BTreeMap::new());
        found.insert("functions".into(), sorted(client.call(&["FUNCTION", "LIST", "WITHCODE"]), 1));
        let clustered = is_clustered(server);
        if clustered {
            client.ok(&["READONLY"]);
        }
        for database in 0..if clustered { 1 } else { 16 } {
            client.ok(&["SELECT", &database.to_string()]);
            for key in items(client.call(&["KEYS", "*"])) {
                let key = key.as_bytes().unwrap();
                found.insert(
                    format!("{database}/{}", key.escape_ascii()),
                    describe(&mut client, key),
                );
            }
        }
        Content(found)
    }

    #[track_caller]
    pub fn assert_on(&self, server: &Server) {
        let found = Content::of(server);
        self.compare(&found, self.0.keys().chain(found.0.keys()), server.program.name());
    }

    /// As [`assert_on`](Self::assert_on), but the server may have other keys too.
    #[track_caller]
    pub fn assert_among(&self, server: &Server) {
        self.compare(&Content::of(server), self.0.keys(), server.program.name());
    }

    #[track_caller]
    fn compare<'a>(&self, found: &Content, keys: impl Iterator<Item = &'a String>, name: &str) {
        for key in keys {
            let [expected, found] = [&self.0, &found.0].map(|map| map.get(key).map_or("", |v| v));
            assert!(
                expected == found,
                "{key} on {name} is\n{found:.600}\nand not\n{expected:.600}"
            );
        }
    }
}

//! The same random commands go to us and to Valkey. The replies, the keyspace events and the data
//! must be the same, and our replica must end up as its primary.
//!
//! `SLOTWISE_ROUNDS=1000` runs more seeds than the usual few.

mod generator;
mod normal;
mod table;
mod templates;

use std::collections::BTreeMap;

use generator::Generator;
use normal::normalise;
use slotwise_e2e::{Client, Server, Value, command, needs_peer, wait_until};
use templates::{FAMILIES, GENERIC};

use crate::talk::show;

const STEPS: usize = 250;

/// A server with one client that sends the commands, and one that hears their events.
struct Subject {
    client: Client,
    listener: Client,
}

impl Subject {
    fn of(server: &Server) -> Subject {
        let (mut client, mut listener) = (server.client(), server.client());
        client.ok(&["CONFIG", "SET", "notify-keyspace-events", "EAn"]);
        listener.call(&["PSUBSCRIBE", "*"]);
        Subject { client, listener }
    }

    /// The replies to some commands, and then the events that they caused.
    fn run(&mut self, commands: &[Vec<String>]) -> Vec<Value> {
        let requests = commands.iter().map(|words| command(words));
        let replies = self.client.pipeline(requests.chain([command(&["PUBLISH", "end", ""])]));
        let mut seen: Vec<_> =
            commands.iter().zip(replies).map(|(words, reply)| normalise(words, reply)).collect();
        let events = std::iter::repeat_with(|| items(self.listener.read()).split_off(2));
        let events = events.take_while(|event| event[0].as_str() != Some("end"));
        seen.push(Value::Array(events.map(|event| normal::event(&event)).collect()));
        seen
    }
}

fn items(reply: Value) -> Vec<Value> {
    reply.as_items().unwrap_or_else(|| panic!("{reply:?} is not a collection")).to_vec()
}

/// Every key with its deadline and its value.
fn data(server: &Server) -> BTreeMap<String, Value> {
    let (mut client, mut data) = (server.client(), BTreeMap::new());
    for database in ["0", "1"] {
        client.ok(&["SELECT", database]);
        for key in items(client.call(&["KEYS", "*"])) {
            let key = key.as_str().expect("keys are text");
            let read = match &*client.text(&["TYPE", key]) {
                "string" => vec!["GET", key],
                "hash" => vec!["HGETALL", key],
                "list" => vec!["LRANGE", key, "0", "-1"],
                "set" => vec!["SMEMBERS", key],
                "zset" => vec!["ZRANGE", key, "0", "-1", "WITHSCORES"],
                _ => vec!["XINFO", "STREAM", key, "FULL", "COUNT", "0"],
            };
            let read: Vec<_> = read.into_iter().map(String::from).collect();
            let value = normalise(&read, client.call(&read));
            let deadline = client.call(&["PEXPIRETIME", key]);
            data.insert(format!("{database}/{key}"), Value::Array(vec![deadline, value]));
        }
    }
    data
}

fn compare(what: &str, ours: &Value, theirs: &Value) -> Result<(), String> {
    if ours == theirs {
        return Ok(());
    }
    let (ours, theirs) = (show(ours), show(theirs));
    let shared = ours.bytes().zip(theirs.bytes()).take_while(|(a, b)| a == b).count();
    let near = |text: &str| text.chars().skip(shared.saturating_sub(100)).take(240).collect();
    let (ours, theirs): (String, String) = (near(&ours), near(&theirs));
    Err(format!("{what:.240}\n      ours: {ours}\n  expected: {theirs}"))
}

fn compare_data(what: &str, a: &Server, b: &Server, ignored: &str) -> Result<(), String> {
    let (a, b) = (data(a), data(b));
    a.keys().chain(b.keys()).filter(|key| !key.ends_with(ignored)).try_for_each(|key| {
        let [a, b] = [&a, &b].map(|data| data.get(key).unwrap_or(&Value::Null));
        compare(&format!("{what}, at {key}"), a, b)
    })
}

/// Stops at the first difference in the data, because all that follows would differ too.
fn run_round(seed: u64, subjects: &mut [Subject; 2], differences: &mut Vec<String>) -> bool {
    let (mut generator, everything) = (Generator::new(seed), FAMILIES.concat());
    let family = FAMILIES.get(seed as usize % (FAMILIES.len() + 2)).copied().unwrap_or(&everything);
    for _ in 0..STEPS {
        let templates = if generator.below(8) == 0 { GENERIC } else { family };
        let template = generator.pick(templates);
        let commands = generator.commands(template);
        let [ours, theirs] = subjects.each_mut().map(|subject| subject.run(&commands));
        let same_events = ours.last() == theirs.last();
        let sent = commands.iter().map(|words| words.join(" ")).collect::<Vec<_>>().join("; ");
        let what = format!("seed {seed}: {sent}");
        differences.extend(compare(&what, &Value::Array(ours), &Value::Array(theirs)).err());
        if !same_events {
            return false;
        }
    }
    true
}

fn agrees_with_valkey(protocol: &str, first_seed: u64) {
    let Some(valkey) = needs_peer("valkey-8.1") else { return };
    let (ours, theirs) = (Server::ours().start(), Server::of(&valkey).start());
    let replica = Server::ours().set("replicaof", format!("127.0.0.1 {}", ours.port())).start();
    wait_until("the replica follows", || replica.follows(&ours));

    let rounds =
        std::env::var("SLOTWISE_ROUNDS").map_or(36, |text| text.parse().expect("a number"));
    let (mut subjects, mut differences) = ([&ours, &theirs].map(Subject::of), Vec::new());
    for seed in first_seed..first_seed + rounds {
        for subject in &mut subjects {
            subject.client.call(&["HELLO", protocol]);
            subject.client.ok(&["FLUSHALL"]);
        }
        if run_round(seed, &mut subjects, &mut differences) {
            let what = format!("seed {seed}: our data against Valkey's");
            differences.extend(compare_data(&what, &ours, &theirs, "/chance").err());
        }
        assert_eq!(subjects[0].client.int(&["WAIT", "1", "0"]), 1);
        let what = format!("seed {seed}: the replica's data against its primary's");
        differences.extend(compare_data(&what, &replica, &ours, "/no key").err());
    }
    assert!(differences.is_empty(), "{}", differences.join("\n"));
    assert_eq!(ours.info("sync_full"), "1", "the replica had to start again");
}

#[test]
fn random_commands_in_resp2_do_what_they_do_in_valkey() {
    agrees_with_valkey("2", 0);
}

#[test]
fn random_commands_in_resp3_do_what_they_do_in_valkey() {
    agrees_with_valkey("3", 1_000_000);
}

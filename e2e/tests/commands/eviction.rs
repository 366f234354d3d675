//! The eight policies of `maxmemory`.

use slotwise_e2e::{Client, Server, command, wait_until};

use crate::talk::Talk;

const GROUP: usize = 500;

/// Writes a group of keys of a kilobyte each. `options` are those of RESTORE.
fn fill(client: &mut Client, group: &str, ttl: &str, options: &[&str]) {
    client.ok(&["SET", "model", &"x".repeat(1000)]);
    let payload = client.call(&["DUMP", "model"]);
    let replies = client.pipeline((0..GROUP).map(|number| {
        let key = format!("{group}:{number}");
        let mut words = vec![b"RESTORE", key.as_bytes(), ttl.as_bytes()];
        words.push(payload.as_bytes().expect("a payload"));
        words.extend(options.iter().map(|option| option.as_bytes()));
        command(&words)
    }));
    assert!(replies.iter().all(|reply| reply.as_str() == Some("OK")));
}

fn number(client: &mut Client, field: &str) -> usize {
    client.info(field).and_then(|text| text.parse().ok()).expect("a number")
}

fn lost(client: &mut Client, group: &str) -> usize {
    GROUP - client.call(&["KEYS", &format!("{group}:*")]).as_items().expect("keys").len()
}

/// Squeezes out about half a group, and returns how many keys each has lost: those without a
/// deadline and cold, those with a late one and cold, and those with an early one and in use.
fn losses(policy: &str) -> [usize; 3] {
    let server =
        Server::ours().set("maxmemory-policy", policy).set("maxmemory-samples", 20).start();
    let mut client = server.client();
    let [cold, hot] = match policy.ends_with("lfu") {
        true => [["FREQ", "0"], ["FREQ", "200"]],
        false => [["IDLETIME", "100000"], ["IDLETIME", "0"]],
    };
    fill(&mut client, "lasting", "0", &cold);
    fill(&mut client, "cold", "900000000", &cold);
    fill(&mut client, "hot", "100000000", &hot);
    // The connection's buffers shrink in their own time, so they must not be part of the measure.
    drop(client);
    let mut client = server.client();
    wait_until("the writer has gone", || number(&mut client, "connected_clients") == 1);
    let limit = number(&mut client, "used_memory") - GROUP * 500;
    client.does(&format!("CONFIG SET maxmemory {limit}"));
    wait_until("keys are evicted", || number(&mut client, "evicted_keys") >= GROUP / 4);
    wait_until("the data fits", || number(&mut client, "used_memory") < limit + 20_000);
    client.does("CONFIG SET maxmemory 0");
    let losses = ["lasting", "cold", "hot"].map(|group| lost(&mut client, group));
    assert!(losses.iter().sum::<usize>() < GROUP, "{policy} evicted too much: {losses:?}");
    losses
}

#[test]
fn lru_and_lfu_spare_the_keys_that_are_in_use() {
    for policy in ["allkeys-lru", "allkeys-lfu", "volatile-lru", "volatile-lfu"] {
        let [lasting, cold, hot] = losses(policy);
        assert!(hot * 10 < lasting + cold, "{policy} took {hot} hot keys");
        assert_eq!(lasting == 0, policy.starts_with("volatile"), "{policy}");
    }
}

#[test]
fn volatile_ttl_takes_the_earliest_deadlines() {
    let [lasting, late, early] = losses("volatile-ttl");
    assert!(lasting == 0 && late * 10 < early, "{lasting} {late} {early}");
}

#[test]
fn the_random_policies_take_any_key_that_they_may() {
    assert_eq!(losses("allkeys-random").map(|lost| lost > 0), [true; 3]);
    assert_eq!(losses("volatile-random").map(|lost| lost > 0), [false, true, true]);
}

#[test]
fn with_nothing_to_evict_only_growth_is_refused() {
    for policy in ["noeviction", "volatile-lru"] {
        let server = Server::ours().set("maxmemory-policy", policy).start();
        let mut client = server.client();
        client.does("SET key value; CONFIG SET maxmemory 1");
        client.gets("SET other value", "-OOM…");
        client.gets("EVAL \"return redis.call('SET', 'other', 1)\" 0", "-OOM…");
        client.gets("GET key", "value");
        client.gets("DEL key", ":1");
    }
}

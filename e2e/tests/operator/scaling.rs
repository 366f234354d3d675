//! A local cluster that grows and shrinks by edits to its file.

use std::thread;

use slotwise_e2e::{NodeLine, Stop, Value, alongside, wait_for, wait_until};
use slotwise_slot::Slot;

use crate::local::Local;

const KEYS: u32 = 2000;

pub fn manifest(shards: usize, replicas: usize, config: &str) -> String {
    format!(
        "apiVersion: slotwise.dev/v1alpha1\nkind: RedisCluster\nmetadata: {{name: demo}}\n\
         spec: {{shards: {shards}, replicasPerShard: {replicas}, config: {{{config}}}}}"
    )
}

fn key(number: u32) -> String {
    format!("key:{number}")
}

fn fill(local: &Local, value: &str) {
    let mut router = local.router();
    for number in 0..KEYS {
        assert_eq!(router.call(&["SET", &key(number), value]).as_str(), Some("OK"));
    }
}

/// Checks every key, and that no node has any others.
fn assert_holds(local: &Local, numbers: std::ops::Range<u32>, value: &str) {
    let mut router = local.router();
    for number in 0..KEYS {
        let reply = router.call(&["GET", &key(number)]);
        assert_eq!(reply.as_str(), numbers.contains(&number).then_some(value), "{}", key(number));
    }
    let keys = |&member: &u16| local.client(member).unwrap().int(&["DBSIZE"]);
    assert_eq!(owners(local).iter().map(keys).sum::<i64>(), numbers.len() as i64);
}

fn owners(local: &Local) -> Vec<u16> {
    let has_slots = |&member: &u16| local.line(member).is_some_and(|line| !line.slots.is_empty());
    local.members().into_iter().filter(has_slots).collect()
}

/// Waits for the size, and checks that the shards are even and that all know just each other.
fn wait_for_size(local: &Local, shards: usize, replicas: usize) {
    wait_until("the cluster has its new size", || {
        let status = local.status();
        let spec = &status["acceptedSpec"];
        spec["shards"] == shards
            && spec["replicasPerShard"] == replicas
            && status["phase"] == "Ready"
            && status["shards"] == shards
            && local.members().len() == shards * (1 + replicas)
            && local.is_ready()
    });
    for member in local.members() {
        let lines = NodeLine::parse_all(&local.client(member).unwrap().text(&["CLUSTER", "NODES"]));
        let lines: Vec<_> = lines.into_iter().filter(|line| !line.has("handshake")).collect();
        assert_eq!(lines.len(), shards * (1 + replicas), "{lines:?}");
        let fair = Slot::COUNT / shards..=Slot::COUNT.div_ceil(shards);
        assert_eq!(lines.iter().filter(|line| fair.contains(&line.slots.len())).count(), shards);
    }
}

fn resize(local: &Local, shards: usize, replicas: usize) {
    local.edit(&manifest(shards, replicas, ""));
    wait_for_size(local, shards, replicas);
}

/// Runs `change` while a client writes new keys, and then reads back and deletes them all.
pub fn under_writes(local: &Local, change: impl FnOnce()) {
    let mut router = local.router();
    let write_until = |stop: &Stop| -> Vec<String> {
        let keys = (0..).map(|number| format!("new:{number}"));
        let write = |key: &String| {
            assert_eq!(router.call(&["SET", key, key]).as_str(), Some("OK"));
            // A pace that leaves the machine to the cluster.
            thread::sleep(std::time::Duration::from_millis(2));
        };
        keys.take_while(|_| !stop.is_due()).inspect(write).collect()
    };
    let (written, ()) = alongside(write_until, change);
    for key in &written {
        assert_eq!(router.call(&["GETDEL", key]).as_str(), Some(key.as_str()));
    }
}

/// Starts a scale-in from two shards to one, whose move cannot finish.
fn stalled_halfway() -> (Local, String) {
    let (local, value) = (Local::with_ports(&manifest(2, 1, ""), 4), "v".repeat(4000));
    fill(&local, &value);
    for member in owners(&local) {
        local.client(member).unwrap().ok(&[
            "CONFIG",
            "SET",
            "cluster-slot-migration-rate-limit",
            "1",
        ]);
    }
    local.edit(&manifest(1, 1, ""));
    wait_until("the move is under way", || {
        owners(&local).iter().any(|&member| last_move(&local, member).contains("snapshotting"))
    });
    (local, value)
}

fn last_move(local: &Local, member: u16) -> String {
    let moves = local.client(member).unwrap().call(&["CLUSTER", "GETSLOTMIGRATIONS"]);
    let fields = moves.as_items().unwrap().first().and_then(Value::as_items).unwrap_or_default();
    fields.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(" ")
}

#[test]
fn six_shards_become_three_and_grow_again_without_a_deleted_key_returning() {
    let mut local = Local::with_ports(&manifest(6, 0, ""), 8);
    fill(&local, "value");
    under_writes(&local, || resize(&local, 3, 0));
    assert_eq!(local.members(), [0, 1, 2]);
    local.wait_for_output("8192 slots and");
    assert_holds(&local, 0..KEYS, "value");

    let mut router = local.router();
    (0..KEYS / 2).for_each(|number| assert_eq!(router.call(&["DEL", &key(number)]), Value::Int(1)));
    under_writes(&local, || resize(&local, 4, 1));
    assert_holds(&local, KEYS / 2..KEYS, "value");
}

#[test]
fn a_scale_in_that_is_undone_halfway_is_called_off() {
    let (local, value) = stalled_halfway();
    let moves = wait_for("the status shows the move", || local.status().get("moves").cloned());
    assert_eq!((&moves["slotsMoved"], &moves["slotsLeft"]), (&0.into(), &8192.into()));
    assert!(moves["bytesLeft"].as_u64() > Some(1 << 20), "{moves}");

    resize(&local, 2, 1);
    assert!(owners(&local).iter().any(|&member| last_move(&local, member).contains("cancelled")));
    assert_holds(&local, 0..KEYS, &value);
}

#[test]
fn the_next_run_finishes_a_scale_in_that_was_interrupted() {
    let (mut local, value) = stalled_halfway();
    local.interrupt();
    local.resume();
    wait_for_size(&local, 1, 1);
    assert_holds(&local, 0..KEYS, &value);
}

#[test]
fn a_scale_in_that_would_not_fit_does_not_start_until_there_is_room() {
    let (mut local, value) =
        (Local::with_ports(&manifest(2, 0, "maxmemory: 48mb"), 2), "v".repeat(28_000));
    fill(&local, &value);
    local.edit(&manifest(1, 0, "maxmemory: 48mb"));
    local.wait_for_output("of its maxmemory of 48.0Mi, and would need");
    assert_eq!(local.status()["phase"], "Blocked");
    assert_eq!([0, 1].map(|member| last_move(&local, member)), ["", ""]);

    local.edit(&manifest(1, 0, "maxmemory: 200mb"));
    wait_for_size(&local, 1, 0);
    assert_holds(&local, 0..KEYS, &value);
}

#[test]
fn slots_that_are_left_open_are_closed_with_every_key() {
    let local = Local::with_ports(&manifest(2, 0, "cluster-node-timeout: 5000"), 2);
    let [mut source, mut target] = [0, 1].map(|member| local.client(member).unwrap());
    let [source_id, target_id] = [0, 1].map(|member| local.line(member).unwrap().id);
    let port = local.port(1).to_string();
    let mut tags =
        (0..).map(|tag| format!("{{{tag}}}")).filter(|tag| Slot::of(tag.as_bytes()).index() < 8192);

    // Which ends are left open, and whether a key has moved.
    let cases =
        [(true, true, true), (true, false, true), (false, true, true), (false, true, false)];
    let mut keys = Vec::new();
    for (stays_migrating, stays_importing, moves_a_key) in cases {
        let tag = tags.next().unwrap();
        let slot = Slot::of(tag.as_bytes()).to_string();
        keys.extend((0..150).map(|number| format!("{tag}{number}")));
        keys[keys.len() - 150..].iter().for_each(|key| source.ok(&["SET", key, key]));
        target.ok(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &source_id]);
        source.ok(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &target_id]);
        if moves_a_key {
            source.ok(&["MIGRATE", "127.0.0.1", &port, &format!("{tag}0"), "0", "60000"]);
        }
        for (end, stays) in [(&mut source, stays_migrating), (&mut target, stays_importing)] {
            if !stays {
                end.ok(&["CLUSTER", "SETSLOT", &slot, "STABLE"]);
            }
        }
    }

    wait_until("no slot is open", || {
        [&mut source, &mut target]
            .iter_mut()
            .all(|end| !end.text(&["CLUSTER", "NODES"]).contains('['))
            && local.is_ready()
    });
    let mut router = local.router();
    for key in &keys {
        assert_eq!(router.call(&["GET", key]).as_str(), Some(key.as_str()));
    }
    assert_eq!([source.int(&["DBSIZE"]), target.int(&["DBSIZE"])], [150, 450]);
}

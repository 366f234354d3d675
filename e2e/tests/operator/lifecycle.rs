//! A local cluster through crashes, restarts and edits.

use std::collections::BTreeSet;
use std::fs;

use slotwise_e2e::{Value, wait_until};

use crate::local::{DEMO, Local, MEMBERS};

const KEYS: u32 = 1000;

/// The demo with a thousand keys, all of which have reached the replicas.
pub fn filled() -> Local {
    let local = Local::start(DEMO);
    let mut router = local.router();
    for key in (0..KEYS).map(|number| number.to_string()) {
        assert_eq!(router.call(&["SET", &key, &key]).as_str(), Some("OK"));
    }
    wait_until("the replicas have every key", || {
        let sizes = (0..MEMBERS).map(|member| local.client(member).unwrap().int(&["DBSIZE"]));
        sizes.sum::<i64>() == 2 * i64::from(KEYS)
    });
    local
}

pub fn assert_filled(local: &Local) {
    let mut router = local.router();
    for key in (0..KEYS).map(|number| number.to_string()) {
        assert_eq!(router.call(&["GET", &key]).as_str(), Some(key.as_str()));
    }
}

fn ids(local: &Local) -> Vec<String> {
    (0..MEMBERS).map(|member| local.line(member).unwrap().id).collect()
}

fn wait_until_follows(local: &Local, member: u16, primary: &str) {
    wait_until("the restarted member follows the new primary", || {
        local.line(member).is_some_and(|line| line.primary.as_deref() == Some(primary))
    });
    wait_until("the cluster is whole", || local.is_ready());
}

#[test]
fn a_killed_primary_is_succeeded_and_then_follows_its_successor() {
    let local = filled();
    let before = ids(&local);
    let epochs: BTreeSet<_> =
        (0..3).map(|member| local.line(member).unwrap().config_epoch).collect();
    assert_eq!(epochs.len(), 3);
    assert_eq!(local.line(3).unwrap().primary.as_ref(), Some(&before[0]));

    local.kill("demo-0");
    wait_until_follows(&local, 0, &before[3]);
    assert_eq!(ids(&local), before);
    assert_filled(&local);
}

#[test]
fn a_primary_that_lost_its_files_returns_as_a_replica_and_its_old_id_is_forgotten() {
    let local = filled();
    let before = ids(&local);
    fs::rename(local.path("data/demo-0"), local.path("data/demo-lost")).unwrap();
    local.kill("demo-lost");
    wait_until_follows(&local, 0, &before[3]);
    for member in 0..MEMBERS {
        assert!(!local.client(member).unwrap().text(&["CLUSTER", "NODES"]).contains(&before[0]));
    }
    assert_filled(&local);
}

#[test]
fn ctrl_c_stops_the_nodes_and_the_next_run_has_the_data() {
    let mut local = filled();
    let before = ids(&local);
    let second = local.command().output().unwrap();
    assert!(String::from_utf8_lossy(&second.stderr).contains("is already running"));

    local.interrupt();
    assert!((0..MEMBERS).all(|member| local.client(member).is_none()));
    local.resume();
    assert_eq!(ids(&local), before);
    assert_filled(&local);
}

#[test]
fn a_change_of_storage_is_refused_and_a_change_of_config_is_rolled_out() {
    let mut local = filled();
    local.edit(&DEMO.replace("size: 1Gi", "size: 1Gi\n    storageClassName: fast"));
    local.wait_for_output("spec.storage: its presence and class cannot be changed");

    local.edit(&DEMO.replace("noeviction", "allkeys-lru\n    tcp-backlog: 77"));
    let policy =
        |member| local.client(member)?.try_call(&["CONFIG", "GET", "maxmemory-policy"]).ok();
    let wanted = Value::Array(
        ["maxmemory-policy", "allkeys-lru"].map(|text| Value::Bulk(text.into())).into(),
    );
    for member in [3, 4, 5, 0, 1, 2] {
        wait_until("the member has the new policy", || policy(member).as_ref() == Some(&wanted));
    }
    wait_until("the cluster is whole", || local.is_ready());
    assert_filled(&local);
}

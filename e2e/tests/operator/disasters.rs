//! A local cluster that is too small to hold an election.

use std::fs;

use slotwise_e2e::wait_until;

use crate::local::Local;
use crate::scaling::manifest;

#[test]
fn a_lone_shard_fails_over_while_its_primary_cannot_start_and_takes_it_back_as_a_replica() {
    let plain = manifest(1, 1, "cluster-node-timeout: 2000");
    let local = Local::with_ports(&plain, 2);
    let conditions = local.status()["conditions"].to_string();
    assert!(conditions.contains("a failover needs the operator"), "{conditions}");
    let heir = local.line(1).unwrap().id;
    let mut router = local.router();
    assert_eq!(router.call(&["SET", "before", "1"]).as_str(), Some("OK"));
    wait_until("the replica has the key", || local.client(1).unwrap().int(&["DBSIZE"]) == 1);

    // No process is started whose log cannot be opened.
    let log = local.path("data/demo-0/node.log");
    fs::remove_file(&log).and_then(|()| fs::create_dir(&log)).unwrap();
    local.kill("demo-0");
    wait_until("the replica takes over", || !local.line(1).unwrap().slots.is_empty());
    assert_eq!(router.call(&["SET", "after", "2"]).as_str(), Some("OK"));

    fs::remove_dir(&log).unwrap();
    wait_until("the old primary follows its successor", || {
        local.line(0).is_some_and(|line| line.primary.as_ref() == Some(&heir))
    });
    local.wait_for_phase("Ready");
    assert_eq!(router.call(&["GET", "before"]).as_str(), Some("1"));
    assert_eq!(router.call(&["GET", "after"]).as_str(), Some("2"));
}

//! A local cluster that is tuned, restarted, paused and hibernated.

use slotwise_e2e::wait_until;

use crate::lifecycle::{assert_filled, filled};
use crate::local::{DEMO, Local, MEMBERS};
use crate::scaling::{manifest, under_writes};

fn process(local: &Local, member: u16) -> Option<String> {
    let info = local.client(member)?.try_call(&["INFO", "server"]).ok()?;
    info.as_str()?.lines().find_map(|line| line.strip_prefix("process_id:")).map(String::from)
}

fn directive(local: &Local, member: u16, name: &str) -> String {
    let reply = local.client(member).unwrap().call(&["CONFIG", "GET", name]);
    reply.as_items().unwrap()[1].as_str().unwrap().into()
}

#[test]
fn directives_change_without_a_restart_and_return_to_their_defaults() {
    let local = Local::with_ports(&manifest(1, 1, "timeout: 500"), 2);
    let before = [0, 1].map(|member| process(&local, member).unwrap());
    local.client(0).unwrap().ok(&["CONFIG", "SET", "slowlog-max-len", "7"]);
    for (config, expected) in [
        ("timeout: 600, maxmemory-policy: allkeys-lru", ["600", "allkeys-lru"]),
        ("", ["0", "noeviction"]),
    ] {
        local.edit(&manifest(1, 1, config));
        for member in [0, 1] {
            wait_until("the member has the values", || {
                ["timeout", "maxmemory-policy"].map(|name| directive(&local, member, name))
                    == expected
            });
        }
    }
    local.wait_for_phase("Ready");
    assert_eq!([0, 1].map(|member| process(&local, member).unwrap()), before);
    assert_eq!(directive(&local, 0, "slowlog-max-len"), "7");
}

#[test]
fn an_annotation_restarts_every_member_and_no_write_is_lost() {
    let plain = manifest(1, 1, "");
    let local = Local::with_ports(&plain, 2);
    let before = [0, 1].map(|member| process(&local, member).unwrap());
    under_writes(&local, || {
        local.edit(
            &plain.replace("name: demo", "name: demo, annotations: {slotwise.dev/restart: now}"),
        );
        for (member, old) in (0..).zip(&before) {
            wait_until("the member is replaced", || {
                process(&local, member).is_some_and(|new| new != *old)
            });
        }
        local.wait_for_phase("Ready");
    });
}

#[test]
fn a_member_that_dies_during_a_pause_is_started_only_afterwards() {
    let plain = manifest(1, 1, "");
    let local = Local::with_ports(&plain, 2);
    local.edit(&plain.replace("spec: {", "spec: {paused: true, "));
    local.wait_for_phase("Paused");
    local.kill("demo-1");
    wait_until("the status says that it is left stopped", || {
        local.status()["message"].as_str().unwrap().ends_with("demo-1 is not running")
    });
    assert!(local.client(1).is_none());
    local.edit(&plain);
    local.wait_for_phase("Ready");
}

#[test]
fn a_hibernated_cluster_has_no_process_and_wakes_with_its_keys() {
    let local = filled();
    local.edit(&format!("{DEMO}  hibernated: true\n"));
    local.wait_for_phase("Hibernated");
    assert!((0..MEMBERS).all(|member| local.client(member).is_none()));
    local.edit(DEMO);
    local.wait_for_phase("Ready");
    assert_filled(&local);
}

//! Atomic slot moves between real processes.

mod atomic;
mod faults;
mod linearizable;
mod load;
mod restarts;

use slotwise_e2e::{Cluster, ClusterBuilder, Server, Value, command, wait_for, wait_until};

/// The slots that the tests move. They are in the first of three shards, and hold the tag `{b}`.
const RANGE: [&str; 2] = ["3000", "3999"];

fn cluster() -> ClusterBuilder {
    Cluster::with_shards(3).set("enable-debug-command", "yes")
}

fn start_move(source: &Server, target: &Server) {
    let [first, last] = RANGE;
    source.client().ok(&[
        "CLUSTER",
        "MIGRATESLOTS",
        "SLOTSRANGE",
        first,
        last,
        "NODE",
        &target.id(),
    ]);
}

/// The state in which the newest move ends, with its message.
#[track_caller]
fn ending(server: &Server) -> String {
    let state = wait_for("the move ends", || {
        let state = server.newest_move("state").as_str()?.to_owned();
        ["success", "failed", "cancelled"].contains(&state.as_str()).then_some(state)
    });
    format!("{state} {}", server.newest_move("message").as_str().unwrap()).trim().into()
}

fn set_rate(source: &Server, rate: &str) {
    source.client().ok(&["CONFIG", "SET", "cluster-slot-migration-rate-limit", rate]);
}

const KEYS: i64 = 3000;

fn fill(source: &Server) {
    let value = "v".repeat(200);
    source.client().pipeline((0..KEYS).map(|n| command(&["SET", &format!("{{b}}key{n}"), &value])));
}

/// Leaves a move with its first keys on the target, and the next ones hours away.
fn stall_halfway(source: &Server, target: &Server) {
    set_rate(source, "1");
    start_move(source, target);
    wait_until("some keys have arrived", || target.newest_move("keys_moved").as_int() > Some(0));
}

fn size(server: &Server) -> i64 {
    server.client().int(&["DBSIZE"])
}

fn digest(server: &Server) -> String {
    server.client().text(&["DEBUG", "DIGEST"])
}

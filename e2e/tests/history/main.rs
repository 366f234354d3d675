//! Data never goes back in time: each way in which it could, as a story on real processes.

mod comparing;
mod fencing;
mod files;
mod moves;
mod open_slots;
mod replies;
mod restarts;
mod stock_files;
mod terms;

use slotwise_e2e::{Cluster, ClusterBuilder, Server, Value, command, wait_until};

/// The slot of the tag `{b}`, in the first of up to four shards.
const SLOT: &str = "3300";

/// Nobody is suspected for being slow, unless a test says so with [`set_timeout`].
fn patient(shards: usize) -> ClusterBuilder {
    Cluster::with_shards(shards).set("cluster-node-timeout", 3_600_000)
}

fn set_timeout(servers: &mut [Server], millis: u64) {
    servers.iter_mut().for_each(|server| server.reconfigure("cluster-node-timeout", millis));
}

/// Sets `{b}NAME0` and so on to a kilobyte that does not compress.
#[track_caller]
fn write(server: &Server, name: &str, count: usize) {
    let set = |n| {
        let value: String = (0..1000).map(|_| fastrand::alphanumeric()).collect();
        command(&["SET", &format!("{{b}}{name}{n}"), &value])
    };
    for reply in server.client().pipeline((0..count).map(set)) {
        assert_eq!(reply.as_str(), Some("OK"), "{reply:?}");
    }
}

#[track_caller]
fn wait_until_it_takes_writes(server: &Server) {
    wait_until("it takes writes", || server.client().call(&["DEL", "{b}none"]) == Value::Int(0));
}

/// Waits until a replica has all that its primary has done so far.
#[track_caller]
fn wait_until_caught_up(primary: &Server, replica: &Server) {
    let end = number(primary, "master_repl_offset");
    wait_until("the replica has caught up", || {
        replica.follows(primary) && number(replica, "slave_repl_offset") >= end
    });
}

#[track_caller]
fn fail_over(primary: &Server, replica: &Server) {
    replica.client().ok(&["CLUSTER", "FAILOVER"]);
    wait_until("the roles swap", || primary.follows(replica));
}

#[track_caller]
fn wait_until_rewritten(server: &Server) {
    wait_until("the AOF is rewritten", || {
        number(server, "aof_rewrite_scheduled") + number(server, "aof_rewrite_in_progress") == 0
    });
}

#[track_caller]
fn number(server: &Server, field: &str) -> u64 {
    server.info(field).parse().unwrap_or_else(|_| panic!("INFO has no number {field}"))
}

fn size(server: &Server) -> i64 {
    server.client().int(&["DBSIZE"])
}

#[track_caller]
fn open_slot(source: &Server, target: &Server) {
    target.client().ok(&["CLUSTER", "SETSLOT", SLOT, "IMPORTING", &source.id()]);
    source.client().ok(&["CLUSTER", "SETSLOT", SLOT, "MIGRATING", &target.id()]);
}

#[track_caller]
fn migrate(source: &Server, target: &Server, key: &str) {
    source.client().ok(&[
        "MIGRATE",
        "127.0.0.1",
        &target.port().to_string(),
        key,
        "0",
        "100000",
        "REPLACE",
    ]);
}

#[track_caller]
fn close_slot(source: &Server, target: &Server) {
    for server in [target, source] {
        server.client().ok(&["CLUSTER", "SETSLOT", SLOT, "NODE", &target.id()]);
    }
}

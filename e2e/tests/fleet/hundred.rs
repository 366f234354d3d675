//! One operator with a hundred clusters: what they cost it, and that none can hold up another.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Instant;

use serde_json::{Value, json};
use slotwise_e2e::{Signal, wait_until};

use crate::api::{Api, Request};
use crate::members::{Members, SHARDS};
use crate::operator::Operator;

const CLUSTERS: u8 = 100;
const MOST_MEGABYTES: u64 = 100;
/// The operator starts work on no more clusters than this at once.
const TURNS: usize = 32;

/// It is one test because the clusters take longer to make than all that is done with them.
#[test]
fn a_hundred_clusters_cost_little_and_are_served_whatever_ails_some_of_them() {
    let Some(api) = Api::with_namespace("hundred") else { return };
    raise_file_limit();
    let mut founder = Operator::start(&api, "founder");
    let fleet = create_fleet(&api);
    wait_for_phase(&api, &fleet, "Ready");
    // Labels and Events may follow the status.
    wait_for_rounds(&fleet, 2);
    check_memory(&founder, "creating");
    founder.signal(Signal::Terminate);
    assert!(founder.wait_for_exit().success());

    let operator = Operator::start(&api, "successor");
    idle_clusters_cause_no_writes_and_few_reads(&operator, &fleet);
    check_memory(&operator, "idle");

    let (hanging, healthy) = fleet.split_at(2 * TURNS);
    hanging.iter().for_each(|members| members.hangs.store(true, SeqCst));
    malformed_resources_are_reported(&api);
    wait_for_phase(&api, hanging, "Recovering");
    wait_until("more clusters are waited for than there are turns", || {
        hanging.iter().filter(|members| members.callers_waiting.load(SeqCst) > 0).count() > TURNS
    });
    changes_to_resting_clusters_are_answered(&api, healthy);
    wait_for_phase(&api, &[Members::create(&api, CLUSTERS)], "Ready");
    wait_for_phase(&api, healthy, "Ready");

    hanging.iter().for_each(|members| members.hangs.store(false, SeqCst));
    wait_for_phase(&api, &fleet, "Ready");
    check_memory(&operator, "hanging");
}

fn idle_clusters_cause_no_writes_and_few_reads(operator: &Operator, fleet: &[Arc<Members>]) {
    const ROUNDS: usize = 3;
    wait_for_rounds(fleet, ROUNDS);
    let (start, sent) = (Instant::now(), operator.requests().len());
    wait_for_rounds(fleet, ROUNDS);
    let (requests, time) = (operator.requests(), start.elapsed());

    let (lease, others): (Vec<&Request>, _) =
        requests.iter().filter(|one| one.is_write()).partition(|one| one.resource == "leases");
    assert!(!lease.is_empty() && others.is_empty(), "{others:?}");
    eprintln!("{} requests at the start, then {} in {time:.0?}", sent, requests.len() - sent);
    // A pass starts by reading the resource, and a cluster at rest gets one in a minute.
    let passes = requests[sent..].iter().filter(|one| one.resource == "redisclusters").count();
    assert!(passes <= fleet.len() * (1 + time.as_secs() as usize / 60), "{passes} in {time:?}");
}

/// The schema lets all of these through.
fn malformed_resources_are_reported(api: &Api) {
    let status = |name| api.get(&api.clusters(name))["status"].take();
    let edit_record = |name, record: Value| {
        api.patch(&api.clusters(&format!("{name}/status")), json!({"status": {"record": record}}));
    };
    let spec = json!({"shards": 1, "config": {"maxmemory": {"not": ["a", "size"]}}});
    api.create_cluster("bad-spec", spec.clone());
    api.create_cluster("unreadable", spec.clone());
    api.create_cluster("no-shards", spec);
    for name in ["bad-spec", "unreadable", "no-shards"] {
        wait_until("the spec is refused", || status(name)["phase"] == "Blocked");
        assert!(status(name)["message"].as_str().unwrap().contains("maxmemory"));
    }

    edit_record("unreadable", json!({"members": 7}));
    edit_record(
        "no-shards",
        json!({"stage": "Serving", "members": {"0": {"shard": 4}}, "draining": [9]}),
    );
    api.patch(&api.clusters("no-shards"), json!({"spec": {"config": null}}));
    wait_until("the record is planned on", || status("no-shards")["phase"] == "Recovering");
}

/// Each reaches the operator in another way: from the members, the hosts, and either watch.
fn changes_to_resting_clusters_are_answered(api: &Api, healthy: &[Arc<Members>]) {
    let [failed_over, cordoned, relabelled, edited, ..] = healthy else { unreachable!() };
    let role = "slotwise.dev/role";
    let is_primary = |members: &Members, member| {
        api.get(&api.core(&members.pod(member)))["metadata"]["labels"][role] == "primary"
    };
    failed_over.has_failed_over.store(true, SeqCst);
    let host = json!({"metadata": {"name": cordoned.host(0)}, "spec": {"unschedulable": true}});
    api.post("/api/v1/nodes", host);
    api.patch(&api.core(&relabelled.pod(0)), json!({"metadata": {"labels": {role: null}}}));
    api.patch(&api.clusters(&edited.name), json!({"spec": {"reopenLostSlots": true}}));

    wait_until("the labels follow the failover", || is_primary(failed_over, SHARDS));
    wait_until("the primary leaves the cordoned host", || is_primary(cordoned, SHARDS));
    wait_until("the label is back", || is_primary(relabelled, 0));
    wait_until("the edit is seen", || {
        api.get(&api.clusters(&edited.name))["status"]["observedGeneration"] == 2
    });
}

/// A few at a time, as a cluster that is being created is looked at every second.
fn create_fleet(api: &Api) -> Vec<Arc<Members>> {
    let create = |numbers: &[u8]| -> Vec<_> {
        numbers.iter().map(|&number| Members::create(api, number)).collect()
    };
    let numbers: Vec<u8> = (0..CLUSTERS).collect();
    thread::scope(|scope| {
        let makers: Vec<_> =
            numbers.chunks(25).map(|numbers| scope.spawn(move || create(numbers))).collect();
        makers.into_iter().flat_map(|maker| maker.join().unwrap()).collect()
    })
}

#[track_caller]
fn wait_for_phase(api: &Api, fleet: &[Arc<Members>], phase: &str) {
    for members in fleet {
        wait_until(&format!("{} is {phase}", members.name), || {
            api.get(&api.clusters(&members.name))["status"]["phase"] == phase
        });
    }
}

fn wait_for_rounds(fleet: &[Arc<Members>], rounds: usize) {
    let views = || fleet.iter().map(|members| members.views_given.load(SeqCst));
    let before: Vec<usize> = views().collect();
    wait_until("the operator has asked every cluster again", || {
        views().zip(&before).all(|(now, before)| now >= before + rounds)
    });
}

#[track_caller]
fn check_memory(operator: &Operator, state: &str) {
    let peak = operator.peak_megabytes();
    eprintln!("peak resident memory, {state}: {peak} MB");
    assert!(peak < MOST_MEGABYTES, "{peak} MB");
}

/// Each member takes two descriptors.
fn raise_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get valid pointers.
    unsafe {
        libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit);
        libc::setrlimit(libc::RLIMIT_NOFILE, &libc::rlimit { rlim_cur: limit.rlim_max, ..limit });
    }
}

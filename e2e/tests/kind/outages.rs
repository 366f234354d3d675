//! Hosts that lose their power while a client writes.

use slotwise_e2e::kind::{Demo, Hosts, Namespace, PATIENCE, Writer, manifest};
use slotwise_e2e::{NodeLine, wait_within};

const BASE: &str = "shards: 3, config: {cluster-node-timeout: 5000}";
const VOLUMES: &str = "storage: {size: 1Gi}";

fn pods_on(demo: &Demo, host: &str, labels: &str) -> Vec<String> {
    demo.0.names(&format!("pods --field-selector spec.nodeName={host} --selector {labels}"))
}

fn is_primary(demo: &Demo, pod: &str) -> bool {
    demo.try_ask(pod, "ROLE").is_ok_and(|reply| reply.starts_with("master"))
}

/// One that leaves an operator running.
fn expendable_host(namespace: &Namespace, hosts: &Hosts) -> String {
    let operators = namespace.field("pods --namespace slotwise-system", ".items[*].spec.nodeName");
    let is_expendable = |host: &&String| operators.split(' ').any(|other| other != *host);
    hosts.workers().iter().find(is_expendable).unwrap().clone()
}

/// Gives the host the primaries of these shards, which must each have a member there.
fn gather(demo: &Demo, host: &str, shards: &[&str]) {
    for shard in shards {
        let pod = pods_on(demo, host, &format!("slotwise.dev/shard={shard}")).remove(0);
        if !is_primary(demo, &pod) {
            demo.0.try_plugin(&format!("failover demo {pod}"), "").unwrap();
        }
        wait_within(PATIENCE, "it leads", || demo.pods("primary").contains(&pod).then_some(()));
        demo.0.wait("condition=Ready rediscluster/demo");
    }
}

#[test]
fn shards_regain_their_copies_while_a_host_is_dead_and_a_primary_that_returns_steps_down() {
    let Some(hasty) = Namespace::alone("evicted-at-once") else { return };
    let patient = hasty.sibling("evicted-late");
    let hosts = Hosts::of(&hasty);
    let with_toleration = |seconds: u32| {
        let pod = format!(
            "requireSeparate: Hosts, tolerations: \
             [{{key: node.kubernetes.io/unreachable, effect: NoExecute, tolerationSeconds: {seconds}}}]"
        );
        manifest("demo", &format!("{{{BASE}, {VOLUMES}, pod: {{{pod}}}}}"))
    };
    let demos = Demo::create_all([(&hasty, with_toleration(0)), (&patient, with_toleration(3600))]);
    let writers = demos.each_ref().map(Writer::start);
    let host = expendable_host(&hasty, &hosts);
    let [_, returning] = demos.each_ref().map(|demo| {
        let primaries = pods_on(demo, &host, "slotwise.dev/role=primary");
        assert_eq!(primaries.len(), 1, "a new cluster has one primary on each host");
        primaries[0].clone()
    });
    let stranded = pods_on(&demos[0], &host, "slotwise.dev/cluster");

    hosts.cut_power(&host);
    hasty
        .wait("jsonpath={.status.conditions[?(@.type=='Ready')].reason}=Leaving rediscluster/demo");
    let survivor = demos[0].pods("primary").into_iter().find(|pod| !stranded.contains(pod));
    let view = demos[0].try_ask(&survivor.unwrap(), "CLUSTER NODES").unwrap();
    let lines = NodeLine::parse_all(view.trim());
    assert_eq!(lines.iter().filter(|line| line.has("slave")).count(), 3, "{view}");
    assert!(!view.contains("fail"), "{view}");
    for pod in &stranded {
        assert_ne!(hasty.field(pod, ".metadata.deletionTimestamp"), "");
    }
    writers.iter().for_each(|writer| writer.audit().assert_only_unreplicated_lost());

    hosts.restore();
    for (demo, writer) in demos.iter().zip(&writers) {
        demo.wait_until_whole();
        writer.audit().assert_nothing_lost();
        assert_eq!(demo.0.names("pvc").len(), 6);
    }
    assert!(demos[1].pods("replica").contains(&returning));
}

#[test]
fn replicas_succeed_a_lost_majority_once_its_host_is_known_to_be_off() {
    let Some(stored) = Namespace::alone("majority-with-volumes") else { return };
    let cache = stored.sibling("majority-without-volumes");
    let hosts = Hosts::of(&stored);
    let on_every_host = format!("{BASE}, replicasPerShard: 2, pod: {{requireSeparate: Hosts}}");
    let spec = |storage| manifest("demo", &format!("{{{on_every_host}, {storage}}}"));
    let demos = Demo::create_all([(&stored, spec(VOLUMES)), (&cache, spec(""))]);
    let writers = demos.each_ref().map(Writer::start);
    let host = expendable_host(&stored, &hosts);
    demos.iter().for_each(|demo| gather(demo, &host, &["0", "1"]));
    let primaries = demos.each_ref().map(|demo| demo.pods("primary"));

    hosts.cut_power(&host);
    stored.wait(&format!("condition=Ready=Unknown node/{host}"));
    for (demo, before) in demos.iter().zip(&primaries) {
        demo.0.wait("condition=Degraded rediscluster/demo");
        assert_eq!(&demo.pods("primary"), before, "the host may only be cut off");
    }

    hosts.declare_off(&host);
    for (demo, writer) in demos.iter().zip(&writers) {
        writer.audit().assert_only_unreplicated_lost();
        let events = demo.0.kubectl("events --for rediscluster/demo");
        assert!(events.contains("Takeover"), "{events}");
    }
    hosts.restore();
    for (demo, writer) in demos.iter().zip(&writers) {
        demo.wait_for_size(3, 2);
        writer.audit().assert_nothing_lost();
    }
}

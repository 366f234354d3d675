//! Clusters through lost pods, edits and deletion.

use slotwise_e2e::kind::{DEMO, Demo, Namespace, PATIENCE, manifest};
use slotwise_e2e::wait_within;

const MEMBERS: &str = "pods --selector slotwise.dev/cluster=demo";

#[test]
fn the_demo_keeps_every_key_when_a_primary_is_deleted() {
    let Some(namespace) = Namespace::alone("primary-deleted") else { return };
    let demo = Demo::create(&namespace, DEMO);
    demo.write(100_000);

    let primary = demo.pods("primary").remove(0);
    namespace.kubectl(&format!("delete {primary}"));
    demo.wait_until_whole();
    assert!(demo.pods("replica").contains(&primary));
    demo.assert_has(100_000);
    assert!(
        namespace.kubectl("events --for rediscluster/demo").contains("is now the primary of shard")
    );

    let stranger =
        namespace.kubectl("exec client -- env --unset REDISCLI_AUTH redis-cli -h demo GET key:1");
    assert!(stranger.starts_with("NOAUTH"), "{stranger}");
    wait_for_passes_without_writes(&namespace);
}

/// Each pass reads the resource once, so the API server's counters show both passes and writes.
fn wait_for_passes_without_writes(namespace: &Namespace) {
    let requests = || {
        let metrics = namespace.kubectl("get --raw /metrics");
        let count = |is_counted: &dyn Fn(&str) -> bool| -> f64 {
            let lines = metrics
                .lines()
                .filter(|line| line.starts_with("apiserver_request_total{") && is_counted(line));
            lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
        };
        let has = |line: &str, label: &str, values: &[&str]| {
            values.iter().any(|value| line.contains(&format!(",{label}=\"{value}\"")))
        };
        let ours =
            ["redisclusters", "pods", "services", "secrets", "persistentvolumeclaims", "events"];
        (
            count(&|line| has(line, "resource", &ours[..1]) && has(line, "verb", &["GET"])),
            count(&|line| {
                has(line, "resource", &ours)
                    && has(line, "verb", &["POST", "PUT", "PATCH", "APPLY", "DELETE"])
            }),
        )
    };
    // A cluster at rest gets a pass only once a minute, unless its resource is touched.
    let (mut touches, mut quiet, mut writes) = (0, 0, requests().1);
    wait_within(PATIENCE, "three passes go by without a write", || {
        let (passes, _) = requests();
        touches += 1;
        namespace.kubectl(&format!("annotate --overwrite rediscluster/demo touch={touches}"));
        // kubectl has read the resource once too, and written it.
        let passed = || Some(requests()).filter(|now| now.0 >= passes + 2.0);
        let (_, total) = wait_within(PATIENCE, "a pass begins", passed);
        (quiet, writes) = (if total == writes + 1.0 { quiet + 1 } else { 0 }, total);
        (quiet > 3).then_some(())
    });
}

#[test]
fn volumes_bring_the_data_back_after_all_pods_or_the_resource_are_deleted() {
    let Some(namespace) = Namespace::create("all-deleted") else { return };
    let demo = Demo::create(&namespace, DEMO);
    demo.write(1000);
    namespace.kubectl(&format!("delete {MEMBERS}"));
    demo.wait_until_whole();
    demo.assert_has(1000);

    let delete_cluster = || {
        namespace.kubectl("delete rediscluster/demo");
        wait_within(PATIENCE, "the pods are gone", || {
            namespace.names(MEMBERS).is_empty().then_some(())
        });
    };
    delete_cluster();
    assert_eq!(namespace.names("pvc").len(), 6);
    let disposable = DEMO.replace("size: 1Gi", "size: 1Gi\n    whenDeleted: Delete");
    Demo::create(&namespace, &disposable).assert_has(1000);

    delete_cluster();
    wait_within(PATIENCE, "the volumes are gone", || {
        namespace.names("pvc").is_empty().then_some(())
    });
}

#[test]
fn a_cache_keeps_its_keys_while_every_pod_is_replaced_for_a_new_config() {
    let Some(namespace) = Namespace::create("rollout") else { return };
    let demo = Demo::create(&namespace, &manifest("demo", "{shards: 3}"));
    demo.write(1000);
    assert!(namespace.names("pvc").is_empty());

    namespace.apply(&manifest("demo", "{shards: 3, config: {tcp-backlog: 77}}"));
    demo.wait_until_whole();
    for member in 0..6 {
        let reply = namespace.kubectl(&format!(
            "exec client -- redis-cli -h demo-{member}.demo-members CONFIG GET tcp-backlog"
        ));
        assert_eq!(reply, "tcp-backlog\n77\n");
    }
    demo.assert_has(1000);
}

//! A cluster whose hosts are cordoned and drained.

use slotwise_e2e::kind::{Demo, Hosts, Namespace, PATIENCE, manifest};
use slotwise_e2e::wait_within;

const SPEC: &str = "shards: 1, pod: {requireSeparate: Hosts, labels: {team: shop}, \
                    tolerations: [{key: dedicated, operator: Exists}]}";

#[test]
fn a_cordon_moves_the_primary_and_a_second_drain_waits_for_a_synced_copy() {
    let Some(namespace) = Namespace::alone("drains") else { return };
    let demo = Demo::create(&namespace, &manifest("demo", &format!("{{{SPEC}}}")));
    demo.wait_for_size(1, 1);
    demo.write(1000);
    let [first, second] = ["primary", "replica"].map(|role| demo.pods(role).remove(0));
    let [first_host, second_host] =
        [&first, &second].map(|pod| namespace.field(pod, ".spec.nodeName"));

    let hosts = Hosts::of(&namespace);
    hosts.cordon(&first_host);
    wait_within(PATIENCE, "the replica takes over", || {
        (demo.pods("primary") == [second.clone()]).then_some(())
    });

    // With every worker cordoned, the evicted member has nowhere to go.
    hosts.workers().iter().for_each(|host| hosts.cordon(host));
    namespace.wait("jsonpath={.status.disruptionsAllowed}=1 pdb/demo");
    namespace.kubectl(&format!(
        "drain {first_host} --pod-selector team=shop --delete-emptydir-data --timeout 10m"
    ));
    let name = second.trim_start_matches("pod/");
    let eviction =
        format!(r#"{{"apiVersion":"policy/v1","kind":"Eviction","metadata":{{"name":"{name}"}}}}"#);
    let evict = format!("create --raw /api/v1/namespaces/drains/pods/{name}/eviction --filename -");
    let refusal = namespace.try_kubectl(&evict, &eviction).unwrap_err();
    assert!(refusal.contains("disruption budget"), "{refusal}");

    hosts.uncordon(&first_host);
    hosts.drain(&second_host);
    hosts.restore();
    wait_within(PATIENCE, "the roles are back", || {
        (demo.pods("primary") == [first.clone()]).then_some(())
    });
    demo.wait_for_size(1, 1);
    demo.assert_has(1000);

    namespace.apply(&manifest("demo", &format!("{{{SPEC}, replicasPerShard: 2}}")));
    namespace.wait("jsonpath={.spec.minAvailable}=2 pdb/demo");
    namespace.apply(&manifest("demo", &format!("{{{SPEC}, disruptionBudget: false}}")));
    namespace.wait("delete pdb/demo");
}

//! A cluster whose hosts are cordoned and drained.

use slotwise_e2e::wait_within;

use crate::kubernetes::{Namespace, PATIENCE};
use crate::redis_cluster::{Demo, manifest};

const WORKERS: &str = "--selector !node-role.kubernetes.io/control-plane";
const SPEC: &str = "shards: 1, pod: {requireSeparate: Hosts, labels: {team: shop}, \
                    tolerations: [{key: dedicated, operator: Exists}]}";

/// The other tests need the hosts, however this one ends.
struct Uncordon<'a>(&'a Namespace);

impl Drop for Uncordon<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.0.try_kubectl(&format!("uncordon {WORKERS}"), "") {
            eprintln!("{error}");
        }
    }
}

#[test]
fn a_cordon_moves_the_primary_and_a_second_drain_waits_for_a_synced_copy() {
    let Some(namespace) = Namespace::create("drains") else { return };
    let demo = Demo::create(&namespace, &manifest("demo", &format!("{{{SPEC}}}")));
    demo.wait_for_size(1, 1);
    demo.write(1000);
    let field = |object: &str, path: &str| {
        namespace.kubectl(&format!("get {object} --output jsonpath={{{path}}}"))
    };
    let [first, second] = ["primary", "replica"].map(|role| demo.pods(role).remove(0));
    let [first_host, second_host] = [&first, &second].map(|pod| field(pod, ".spec.nodeName"));
    let drain = |host: &str| {
        let limit = PATIENCE.as_secs();
        namespace.kubectl(&format!(
            "drain {host} --pod-selector team=shop --delete-emptydir-data --timeout {limit}s"
        ));
    };

    let uncordon = Uncordon(&namespace);
    namespace.kubectl(&format!("cordon {first_host}"));
    wait_within(PATIENCE, "the replica takes over", || {
        (demo.pods("primary") == [second.clone()]).then_some(())
    });

    // With every worker cordoned, the evicted member has nowhere to go.
    namespace.kubectl(&format!("cordon {WORKERS}"));
    namespace.wait("jsonpath={.status.disruptionsAllowed}=1 pdb/demo");
    drain(&first_host);
    let name = second.trim_start_matches("pod/");
    let eviction =
        format!(r#"{{"apiVersion":"policy/v1","kind":"Eviction","metadata":{{"name":"{name}"}}}}"#);
    let evict = format!("create --raw /api/v1/namespaces/drains/pods/{name}/eviction --filename -");
    let refusal = namespace.try_kubectl(&evict, &eviction).unwrap_err();
    assert!(refusal.contains("disruption budget"), "{refusal}");

    namespace.kubectl(&format!("uncordon {first_host}"));
    drain(&second_host);
    drop(uncordon);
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

//! The operator's own pods: which of them acts, and where.

use slotwise_e2e::kind::{Namespace, PATIENCE, manifest};
use slotwise_e2e::{wait_for, wait_within};

const SYSTEM: &str = "--namespace slotwise-system";

/// The other tests need an operator for their namespaces, however this one ends.
struct WatchAll<'a>(&'a Namespace);

impl Drop for WatchAll<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.0.try_upgrade("namespaces=[]") {
            eprintln!("{error}");
        }
    }
}

#[test]
fn an_upgrade_confines_the_operator_to_a_namespace_and_a_standby_succeeds_the_leader() {
    let Some(namespace) = Namespace::alone("confined") else { return };
    namespace.apply(&manifest("demo", "{shards: 1, replicasPerShard: 0}"));
    namespace.wait("condition=Ready rediscluster/demo");
    let member = || namespace.kubectl("get pod/demo-0 --output jsonpath={.metadata.uid}");
    let before = member();

    let _restore = WatchAll(&namespace);
    namespace.try_upgrade(r#"namespaces=["confined","slotwise-system"]"#).unwrap();
    let account = "system:serviceaccount:slotwise-system:slotwise-operator";
    let may_read = |place| {
        namespace
            .try_kubectl(&format!("auth can-i get secrets --as {account} --namespace {place}"), "")
            .is_ok()
    };
    assert_eq!(["confined", "default"].map(may_read), [true, false]);

    let pods = namespace.names(&format!("pods {SYSTEM}"));
    let leader = || {
        let query = format!(
            "get lease/slotwise-operator {SYSTEM} --output jsonpath={{.spec.holderIdentity}}"
        );
        Some(format!("pod/{}", namespace.kubectl(&query).split_once('_')?.0))
    };
    let first = wait_for("one of the new pods leads", || leader().filter(|pod| pods.contains(pod)));
    let standby = pods.iter().find(|pod| **pod != first).unwrap();
    let log = wait_for("the other one stands by", || {
        Some(namespace.kubectl(&format!("logs {SYSTEM} {standby}")))
            .filter(|log| log.contains("waiting for the Lease"))
    });
    assert!(!log.contains("watching"), "{log}");

    namespace.kubectl(&format!("delete {SYSTEM} {first}"));
    wait_within(PATIENCE, "another leads", || leader().filter(|pod| *pod != first));
    namespace.apply(&manifest("demo", "{shards: 1, replicasPerShard: 0, config: {timeout: 500}}"));
    namespace.wait("jsonpath={.status.observedGeneration}=2 rediscluster/demo");
    namespace.wait("condition=Ready rediscluster/demo");
    assert_eq!(member(), before);
}

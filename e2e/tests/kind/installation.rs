//! The operator's own pods: which of them acts, where, and what clusters do without them.

use slotwise_e2e::kind::{Demo, Hosts, Namespace, PATIENCE, manifest};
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
fn an_upgrade_renews_the_crd_and_confines_the_operator_and_a_standby_succeeds_the_leader() {
    let Some(namespace) = Namespace::alone("confined") else { return };
    namespace.apply(&manifest("demo", "{shards: 1, replicasPerShard: 0}"));
    namespace.wait("condition=Ready rediscluster/demo");
    let member = || namespace.kubectl("get pod/demo-0 --output jsonpath={.metadata.uid}");
    let before = member();

    // As an earlier release would have left it.
    let crd = "crd/redisclusters.slotwise.dev";
    let fields = "/spec/versions/0/schema/openAPIV3Schema/properties/spec/properties";
    let patch = format!(r#"[{{"op":"remove","path":"{fields}/paused"}}]"#);
    namespace.kubectl(&format!("patch {crd} --type json --patch {patch}"));

    let _restore = WatchAll(&namespace);
    namespace.try_upgrade(r#"namespaces=["confined","slotwise-system"]"#).unwrap();
    let paused = fields.replace("/0", "[0]").replace('/', ".") + ".paused.type";
    assert_eq!(namespace.field(crd, &paused), "boolean");
    let account = "system:serviceaccount:slotwise-system:slotwise-operator";
    let may_read = |place| {
        namespace
            .try_kubectl(&format!("auth can-i get secrets --as {account} --namespace {place}"), "")
            .is_ok()
    };
    assert_eq!(["confined", "default"].map(may_read), [true, false]);

    let pods = namespace
        .names(&format!("pods {SYSTEM} --selector app.kubernetes.io/name=slotwise-operator"));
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

/// Holds the values of the release.
struct Reinstall<'a>(&'a Namespace, String);

impl Drop for Reinstall<'_> {
    fn drop(&mut self) {
        let install = "upgrade --install slotwise charts/slotwise --values - --wait --timeout 10m";
        if let Err(error) = self.0.try_helm(install, &self.1) {
            eprintln!("{error}");
        }
    }
}

#[test]
fn without_the_operator_a_cluster_fails_over_outlives_the_release_and_can_be_deleted() {
    let Some(namespace) = Namespace::alone("unattended") else { return };
    let demo = Demo::create(&namespace, &manifest("demo", "{shards: 3}"));
    demo.write(1000);
    let [primary, replica] = ["primary", "replica"].map(|role| {
        namespace
            .names(&format!("pods --selector slotwise.dev/shard=0,slotwise.dev/role={role}"))
            .remove(0)
    });

    let values = namespace.try_helm("get values slotwise --output yaml", "").unwrap();
    let _restore = Reinstall(&namespace, values);
    namespace.kubectl(&format!("scale deployment/slotwise-operator {SYSTEM} --replicas 0"));
    wait_for("no operator runs", || {
        namespace.names(&format!("pods {SYSTEM}")).is_empty().then_some(())
    });
    Hosts::of(&namespace).crash(&primary);
    for (pod, role) in [(&replica, "master"), (&primary, "slave")] {
        wait_for("the roles have changed", || {
            demo.try_ask(pod, "ROLE").ok().filter(|reply| reply.starts_with(role))
        });
    }

    let members = demo.fields(".metadata.uid");
    namespace.try_helm("uninstall slotwise --wait", "").unwrap();
    let rights = namespace.names("clusterroles --selector app.kubernetes.io/instance=slotwise");
    assert!(rights.is_empty(), "{rights:?}");
    demo.wait_until_whole();
    demo.assert_has(1000);
    assert_eq!(demo.fields(".metadata.uid"), members);
    namespace.kubectl("delete namespace unattended --timeout 5m");
}

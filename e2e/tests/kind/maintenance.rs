//! A cluster that is tuned, paused, hibernated and given larger volumes.

use slotwise_e2e::kind::{Demo, NEXT_IMAGE, Namespace, PATIENCE, manifest};
use slotwise_e2e::wait_within;

#[test]
fn a_cluster_is_tuned_in_place_left_alone_while_paused_and_woken_with_its_keys() {
    let Some(namespace) = Namespace::create("maintenance") else { return };
    let with = |rest| manifest("demo", &format!("{{shards: 1, storage: {{size: 1Gi}}, {rest}}}"));
    let wait_for_phase = |phase| {
        namespace.wait(&format!("jsonpath={{.status.phase}}={phase} rediscluster/demo"));
    };
    let pods = || {
        namespace.kubectl(
            "get pods --selector slotwise.dev/cluster --output jsonpath={.items[*].metadata.uid}",
        )
    };
    let demo = Demo::create(&namespace, &with("config: {timeout: 500}"));
    demo.write(1000);

    let before = pods();
    namespace.apply(&with(""));
    demo.wait_for_size(1, 1);
    let reply = namespace.kubectl("exec client -- redis-cli -h demo CONFIG GET timeout");
    assert_eq!(reply, "timeout\n0\n");
    assert_eq!(pods(), before);

    namespace.apply(&with("paused: true"));
    wait_for_phase("Paused");
    namespace.kubectl(&format!("delete pdb/demo {}", demo.pods("replica")[0]));
    wait_within(PATIENCE, "the operator has seen the pod go", || {
        let message =
            namespace.kubectl("get rediscluster/demo --output jsonpath={.status.message}");
        message.ends_with("is not running").then_some(())
    });
    assert!(namespace.names("pdb").is_empty());

    namespace.apply(&with("hibernated: true"));
    wait_for_phase("Hibernated");
    assert_eq!((pods().as_str(), namespace.names("pvc").len()), ("", 2));
    namespace.apply(&with(""));
    demo.wait_for_size(1, 1);
    demo.assert_has(1000);
}

#[test]
fn volumes_grow_if_their_class_allows_it_and_a_sidecar_shares_them() {
    let Some(namespace) = Namespace::create("growth") else { return };
    namespace.apply(
        "{apiVersion: storage.k8s.io/v1, kind: StorageClass, metadata: {name: growth}, \
         provisioner: rancher.io/local-path, volumeBindingMode: WaitForFirstConsumer, \
         allowVolumeExpansion: false}",
    );
    // A second node, which starts only if it finds both volumes.
    let sidecar = format!(
        "{{name: side, image: '{NEXT_IMAGE}', \
         args: [slotwise-node, --port, '7001', --dir, /d, --dbfilename, side.rdb, --requirepass-file, /a/password], \
         volumeMounts: [{{name: data, mountPath: /d}}, {{name: auth, mountPath: /a}}], \
         securityContext: {{allowPrivilegeEscalation: false, capabilities: {{drop: [ALL]}}}}}}"
    );
    let spec = format!(
        "{{shards: 1, storage: {{size: 1Gi, storageClassName: growth}}, pod: {{sidecars: [{sidecar}]}}}}"
    );
    let demo = Demo::create(&namespace, &manifest("demo", &spec));
    assert_eq!(demo.try_ask("demo-0", "-p 7001 SAVE").unwrap(), "OK\n");
    let pods = demo.fields(".metadata.uid");
    let sizes = || namespace.field("pvc", ".items[*].spec.resources.requests.storage");
    let refusal = |size: &str| {
        demo.edit(&format!("storage: {{size: {size}}}"));
        namespace.wait("condition=Degraded rediscluster/demo");
        namespace.field("rediscluster/demo", ".status.message")
    };

    let message = refusal("2Gi");
    assert!(
        message.starts_with("spec.storage.size: the volume demo-0 cannot grow to 2Gi: "),
        "{message}"
    );
    assert_eq!(sizes(), "1Gi 1Gi");

    namespace.kubectl(r#"patch storageclass/growth --patch {"allowVolumeExpansion":true}"#);
    demo.wait_for_size(1, 1);
    assert_eq!(sizes(), "2Gi 2Gi");
    assert_eq!(refusal("1Gi"), "spec.storage.size: volumes cannot shrink from 2Gi to 1Gi");
    assert_eq!(demo.fields(".metadata.uid"), pods);
}

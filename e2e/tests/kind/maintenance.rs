//! A cluster that is tuned, paused and hibernated.

use slotwise_e2e::kind::{Demo, Namespace, PATIENCE, manifest};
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

//! Wrong manifests, and what the user is told of them.

use slotwise_e2e::kind::{Namespace, manifest};

#[test]
fn the_api_server_refuses_a_wrong_manifest_and_names_the_field() {
    let Some(namespace) = Namespace::create("refused") else { return };
    let single = "shards: 1, replicasPerShard: 0";
    namespace.apply(&manifest("old", &format!("{{{single}}}")));
    for (name, spec, expected) in [
        ("new", "{shards: 0}", "spec.shards: Invalid value: 0"),
        ("new", "{shards: 3, replicas: 1}", r#"unknown field "spec.replicas""#),
        (
            "new",
            "{shards: 3, storage: {size: 2GB}}",
            r#"spec.storage.size: Invalid value: "2GB": must be a quantity"#,
        ),
        ("with.dot", "{shards: 3}", "metadata.name must"),
        ("old", "{shards: 1001}", "spec.shards: Invalid value: 1001"),
        ("old", &format!("{{{single}, storage: {{size: 1Gi}}}}"), "storage cannot be added"),
    ] {
        let error = namespace.try_kubectl("apply --filename -", &manifest(name, spec)).unwrap_err();
        assert!(error.contains(expected), "{spec}: {error}");
    }
}

#[test]
fn an_unknown_directive_is_named_in_the_status_and_stalls_nothing() {
    let Some(namespace) = Namespace::create("unknown-directive") else { return };
    let with_config = |name, config| {
        manifest(name, &format!("{{shards: 1, replicasPerShard: 0, config: {config}}}"))
    };
    namespace.apply(&with_config("wrong", "{maxmemroy: 1gb}"));
    namespace.apply(&with_config("right", "{appendonly: no}"));
    namespace.wait("condition=Ready rediscluster/right");
    namespace.wait("condition=Degraded rediscluster/wrong");
    assert_eq!(
        namespace.kubectl("get rediscluster/wrong --output jsonpath={.status.message}"),
        "spec.config.maxmemroy: unknown directive 'maxmemroy'; did you mean 'maxmemory'?"
    );
    assert_eq!(namespace.names("pods"), ["pod/right-0"]);

    // The last sound spec stays in force, so a lost pod is still replaced.
    namespace.apply(&with_config("right", "{appendonly: maybe}"));
    namespace.wait("condition=Degraded rediscluster/right");
    namespace.kubectl("delete pod/right-0");
    namespace.wait("create pod/right-0");
    namespace.wait("condition=Ready pod/right-0");
    namespace.wait("condition=Ready rediscluster/right");
}

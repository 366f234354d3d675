//! The operator's commands, as far as they need neither a node nor Kubernetes.

use std::fs;
use std::process::Command;

const OPERATOR: &str = env!("CARGO_BIN_EXE_slotwise-operator");
const HEAD: &str =
    "apiVersion: slotwise.dev/v1alpha1\nkind: RedisCluster\nmetadata:\n  name: demo\nspec:\n";

/// What `local` says to a manifest. Its port is too high, so even a sound one starts nothing.
fn complaint(manifest: impl AsRef<[u8]>) -> String {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("demo.yaml"), manifest).unwrap();
    let arguments = ["local", "demo.yaml", "--port", "60000"];
    let output = Command::new(OPERATOR).args(arguments).current_dir(&folder).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn the_committed_definitions_match_the_types() {
    let all =
        String::from_utf8(Command::new(OPERATOR).arg("crd").output().unwrap().stdout).unwrap();
    for plural in ["redisclusters", "redisclusterbackups"] {
        assert!(all.contains(&format!("name: {plural}.slotwise.dev")));
        let output = Command::new(OPERATOR).args(["crd", plural]).output().unwrap();
        for folder in ["crds", "charts/slotwise/crds"] {
            let path = format!("{}/../../{folder}/{plural}.yaml", env!("CARGO_MANIFEST_DIR"));
            assert!(fs::read(path).unwrap() == output.stdout, "{folder} is stale; run `make crds`");
        }
    }
}

#[test]
fn the_committed_reference_matches_the_types() {
    let output = Command::new(OPERATOR).args(["crd", "--reference"]).output().unwrap();
    let page = fs::read(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/resource.md")).unwrap();
    assert!(page == output.stdout, "docs/resource.md is stale; run `make crds`");
}

#[test]
fn a_wrong_manifest_gets_a_message_that_names_the_field() {
    for (spec, expected) in [
        ("  shards: 0", "demo.yaml: spec.shards: must be between 1 and 1000, not 0"),
        ("  shards: three", "line 6"),
        ("  shards: 3\n  replicasPerShards: 1", "unknown field `replicasPerShards`"),
        ("  shards: 3\n  storage: {size: 2GB}", "spec.storage.size: '2GB' is not a quantity"),
        (
            "  shards: 3\n  resources: {limits: {memory: 512m}}",
            "spec.resources.limits.memory: 512m is less",
        ),
        (
            "  shards: 3\n  resources: {limits: {cpu: 1}, requests: {cpu: 2}}",
            "spec.resources.requests.cpu: 2 is more",
        ),
        (
            "  shards: 3\n  config: {maxmemory-polcy: x}",
            "spec.config.maxmemory-polcy: unknown directive 'maxmemory-polcy'; did you mean 'maxmemory-policy'?",
        ),
        (
            "  shards: 3\n  pod: {labels: {slotwise.dev/role: x}}",
            "spec.pod.labels: the operator manages",
        ),
        (
            "  shards: 3\n  restore: {url: 'ftp://a', secretName: a}",
            "spec.restore.url: must start with s3://",
        ),
        (
            "  shards: 3\n  restore: {url: 's3://a/b'}",
            "spec.restore: needs a secretName or a serviceAccountName",
        ),
        (
            "  shards: 3\n  backups: {destination: {url: 'gs://a', secretName: a}, schedule: nightly}",
            "spec.backups.schedule: 'nightly' is no schedule",
        ),
        ("  shards: 3\n  pod: {affinity: [1]}", "spec.pod.affinity: invalid type"),
        (
            "  shards: 3\n  pod: {tolerations: [{kye: a}]}",
            "spec.pod.tolerations[0].kye: unknown field",
        ),
        (
            "  shards: 3\n  pod: {sidecars: [{name: a}]}",
            "spec.pod.sidecars[0]: needs a name and an image",
        ),
        (
            "  shards: 3\n  pod: {sidecars: [{name: node, image: a}]}",
            "another container is named 'node'",
        ),
        (
            "  shards: 3\n  pod: {sidecars: [{name: a, image: a, env: [{name: A, valeu: b}]}]}",
            "spec.pod.sidecars[0].env[0].valeu: unknown field",
        ),
        (
            "  shards: 3\n  config: {timeout: soon}",
            "spec.config.timeout: 'timeout': argument couldn't be parsed",
        ),
    ] {
        let complaint = complaint(format!("{HEAD}{spec}\n"));
        assert!(complaint.contains(expected), "{spec}: {complaint}");
    }
    assert!(complaint("").contains("expected one object with `kind: RedisCluster`, found 0"));
    assert!(complaint(HEAD.replace("demo", "../x") + "  shards: 1").contains("metadata.name"));
}

#[test]
fn a_manifest_is_read_however_it_was_saved() {
    let plain = format!("{HEAD}  shards: 3\n");
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let among_others = format!("---\nkind: Namespace\n---\n{plain}---\n");
    for manifest in [plain.as_bytes(), windows.as_bytes(), &wide, among_others.as_bytes()] {
        let complaint = complaint(manifest);
        assert!(complaint.contains("--port 60000 is too high"), "{complaint}");
    }
}

//! Which edits replace a pod, and what is read from its status.

use slotwise_planner::Process;
use tracing::level_filters::LevelFilter;

use super::*;

const MEMBER: MemberId = MemberId(0);

fn options(node_image: &str) -> Options {
    Options {
        node_image: node_image.into(),
        node_pull_secrets: vec!["registry".into()],
        namespaces: Vec::new(),
        lease: None,
        metrics_port: None,
        log_json: false,
        log_level: LevelFilter::INFO,
    }
}

fn with_template<T>(spec: &str, restart: Option<&str>, action: impl FnOnce(Template) -> T) -> T {
    action(Template {
        owner: &Owner { namespace: "shop".into(), name: "demo".into(), uid: "1".into() },
        cluster: &Cluster::new(&serde_saphyr::from_str(spec).unwrap(), None).unwrap(),
        options: &options("slotwise:1"),
        restart: restart.map(String::from).as_ref(),
    })
}

fn build(spec: &str, restart: Option<&str>) -> Pod {
    with_template(spec, restart, |template| template.build(MEMBER, ShardId(0)))
}

fn is_outdated(pod: &Pod, spec: &str, restart: Option<&str>) -> bool {
    with_template(spec, restart, |template| template.is_outdated(MEMBER, pod))
}

/// If these change, upgrading the operator replaces every pod of every cluster.
#[test]
fn the_revision_of_an_unchanged_spec_is_fixed() {
    let stored = "{shards: 3, storage: {size: 1Gi}, resources: {limits: {memory: 256Mi}}, \
                  config: {maxmemory-policy: noeviction}}";
    let revisions =
        ["shards: 3", stored].map(|spec| build(spec, None).annotations()[REVISION].clone());
    assert_eq!(revisions, ["111d45c96c1e00d2", "2c824d021e3302d5"]);
}

#[test]
fn the_revision_of_unchanged_pod_settings_is_fixed() {
    let spec = "{shards: 3, pod: {nodeSelector: {disk: fast}, labels: {team: shop}, \
                tolerations: [{key: cache, operator: Exists}], requireSeparate: Hosts, \
                sidecars: [{name: exporter, image: x}]}}";
    assert_eq!(build(spec, None).annotations()[REVISION], "8bf04fc76d610d8e");
}

#[test]
fn an_operator_with_a_new_default_image_replaces_only_pods_that_use_the_default() {
    for (spec, is_replaced) in [("shards: 3", true), ("{shards: 3, image: mine}", false)] {
        let pod = build(spec, None);
        let is_outdated = with_template(spec, None, |template| {
            let options = options("slotwise:2");
            Template { options: &options, ..template }.is_outdated(MEMBER, &pod)
        });
        assert_eq!(is_outdated, is_replaced, "{spec}");
    }
}

#[test]
fn no_probe_that_can_kill_a_node_asks_whether_it_is_ready() {
    let pod = json!(build("shards: 3", None));
    let node = &pod["spec"]["containers"][0];
    assert_eq!(node["readinessProbe"]["httpGet"]["path"], "/readyz");
    assert_eq!(node["livenessProbe"]["httpGet"]["path"], "/livez");
    assert!(node["startupProbe"].is_null());
}

#[test]
fn a_pod_is_replaced_only_for_what_cannot_change_while_it_runs() {
    let user = "user: 'ann on >a$$b'";
    let pod = build(&format!("{{shards: 3, config: {{timeout: 5, {user}}}}}"), None);
    for (rest, is_replaced) in [
        (format!("config: {{timeout: 5, {user}}}"), false),
        (format!("config: {{save: 60 1, {user}}}, replicasPerShard: 2, paused: true"), false),
        ("config: {timeout: 5}".into(), true),
        (format!("config: {{timeout: 5, {user}}}, image: other"), true),
        (format!("config: {{timeout: 5, {user}}}, resources: {{limits: {{memory: 1Gi}}}}"), true),
    ] {
        assert_eq!(
            is_outdated(&pod, &format!("{{shards: 3, {rest}}}"), None),
            is_replaced,
            "{rest}"
        );
    }
}

#[test]
fn every_setting_reaches_the_pod_beside_what_the_operator_needs() {
    let own_rule = "{podAntiAffinity: {requiredDuringSchedulingIgnoredDuringExecution: [{topologyKey: rack}]}}";
    let affinity = format!("affinity: {own_rule}");
    let required = "/spec/affinity/podAntiAffinity/requiredDuringSchedulingIgnoredDuringExecution";
    let plain = build("shards: 3", None);
    assert!(!is_outdated(&plain, "{shards: 3, pod: {labels: {}}}", None));
    for (setting, path, expected) in [
        ("nodeSelector: {disk: fast}", "/spec/nodeSelector/disk", "fast"),
        ("tolerations: [{key: cache, operator: Exists}]", "/spec/tolerations/0/key", "cache"),
        ("priorityClassName: high", "/spec/priorityClassName", "high"),
        ("imagePullSecrets: [{name: mine}]", "/spec/imagePullSecrets/1/name", "mine"),
        ("labels: {team: shop}", "/metadata/labels/team", "shop"),
        ("annotations: {note: hello}", "/metadata/annotations/note", "hello"),
        ("sidecars: [{name: exporter, image: x}]", "/spec/containers/1/name", "exporter"),
        (&affinity, &format!("{required}/0/topologyKey"), "rack"),
        (
            &format!("{affinity}, requireSeparate: Hosts"),
            &format!("{required}/1/topologyKey"),
            HOST_TOPOLOGY,
        ),
        ("requireSeparate: Zones", &format!("{required}/1/topologyKey"), ZONE_TOPOLOGY),
    ] {
        let spec = format!("{{shards: 3, pod: {{{setting}}}}}");
        let pod = build(&spec, None);
        assert!(is_outdated(&plain, &spec, None) && is_outdated(&pod, "shards: 3", None));
        assert!(!is_outdated(&pod, &spec, None));
        let pod = json!(pod);
        assert_eq!(pod.pointer(path), Some(&json!(expected)), "{setting}");
        let rules = &pod["spec"]["affinity"]["podAntiAffinity"];
        let term = &rules["preferredDuringSchedulingIgnoredDuringExecution"][0]["podAffinityTerm"];
        assert_eq!(term["labelSelector"]["matchLabels"][SHARD_LABEL], "0");
    }
}

#[test]
fn each_new_request_for_a_restart_replaces_a_pod_and_withdrawing_it_does_not() {
    let spec = "shards: 3";
    assert!(is_outdated(&build(spec, None), spec, Some("1")));
    let pod = build(spec, Some("1"));
    let outcomes = [Some("1"), Some("2"), None].map(|request| is_outdated(&pod, spec, request));
    assert_eq!(outcomes, [false, true, false]);
}

#[test]
fn an_evicted_pod_has_ended_and_one_that_is_terminating_may_still_run() {
    let state = |pod| address(&serde_json::from_value(pod).unwrap());
    let evicted = json!({"status": {"phase": "Failed", "reason": "Evicted"}});
    assert!(matches!(state(evicted), Err(Process::Ended)));
    let terminating = json!({"metadata": {"deletionTimestamp": "2026-01-01T00:00:00Z"}});
    assert!(matches!(state(terminating), Err(Process::Stopping)));
}

//! What a user sees of a cluster: metrics, alerts, the dashboard and the plugin.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use slotwise_e2e::kind::{Demo, Namespace, PROJECT, manifest, run};
use slotwise_e2e::{needs_tool, wait_for};

fn promtool(arguments: &str, input: &str) {
    run(Command::new("promtool").args(arguments.split(' ')), input).unwrap();
}

/// The operator's page, and those of the members.
fn pages(namespace: &Namespace) -> Vec<String> {
    let holder = namespace
        .field("lease/slotwise-operator --namespace slotwise-system", ".spec.holderIdentity");
    let operator = format!("slotwise-system/pods/{}", holder.split('_').next().unwrap());
    let pods =
        (0..4).map(|member| format!("{}/pods/demo-{member}", namespace.name())).chain([operator]);
    pods.map(|pod| {
        namespace.kubectl(&format!("get --raw /api/v1/namespaces/{pod}:8080/proxy/metrics"))
    })
    .collect()
}

fn check_metrics_and_their_users(namespace: &Namespace) {
    let pages = pages(namespace);
    pages.iter().for_each(|page| promtool("check metrics", page));
    let samples = pages.iter().flat_map(|page| page.lines());
    let served: BTreeSet<&str> = samples.filter_map(|line| line.split([' ', '{']).next()).collect();

    let [alerts, dashboard] = ["alerts.yaml", "dashboard.json"]
        .map(|file| fs::read_to_string(format!("{PROJECT}/charts/slotwise/files/{file}")).unwrap());
    promtool("check rules /dev/stdin", &alerts);
    let panels: Value = serde_json::from_str(&dashboard.replace("$__rate_interval", "1m")).unwrap();
    let as_rule = |panel: &Value| json!({"alert": format!("Panel{}", panel["id"]), "expr": panel["targets"][0]["expr"]});
    let rules: Value = panels["panels"].as_array().unwrap().iter().map(as_rule).collect();
    promtool(
        "check rules /dev/stdin",
        &json!({"groups": [{"name": "panels", "rules": rules}]}).to_string(),
    );

    let text = alerts + &dashboard;
    let words = text.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    let is_metric = |word: &&str| {
        (word.starts_with("redis_") || word.starts_with("slotwise_")) && *word != "redis_cluster"
    };
    let used: BTreeSet<&str> = words.filter(is_metric).collect();
    assert!(
        used.len() > 20 && used.is_subset(&served),
        "{:?}",
        used.difference(&served).collect::<Vec<_>>()
    );

    let all = "monitoring.podMonitor=true,monitoring.alerts=true,monitoring.dashboard=true";
    let objects = namespace.try_helm(&format!("template charts/slotwise --set {all}"), "").unwrap();
    assert!(
        ["PodMonitor", "PrometheusRule", "ConfigMap"]
            .iter()
            .all(|kind| objects.contains(&format!("kind: {kind}")))
    );
    let refusal =
        namespace.try_helm("template charts/slotwise --set monitoring.alert=true", "").unwrap_err();
    assert!(refusal.contains("alert"), "{refusal}");
}

/// It reads the operator's own pod, which other tests replace.
#[test]
fn the_plugin_shows_and_steers_a_cluster_and_every_metric_that_the_chart_uses_is_served() {
    let Some(_) = needs_tool("promtool") else { return };
    let Some(namespace) = Namespace::alone("monitoring") else { return };
    let demo = Demo::create(&namespace, &manifest("demo", "{shards: 2, replicasPerShard: 1}"));
    let plugin = |arguments: &str, input| namespace.try_plugin(arguments, input).unwrap();
    assert_eq!(
        plugin("cli demo", "SET a 1\nSET b 'two words'\nGET a\nGET b\n"),
        "OK\nOK\n1\ntwo words\n"
    );
    assert!(namespace.try_plugin("cli demo CONFIG SET timeout 9", "").is_err());
    assert_eq!(plugin("cli demo --admin ACL WHOAMI", ""), "slotwise-operator\n");
    check_metrics_and_their_users(&namespace);

    let heir = demo.pods("replica").remove(0);
    plugin(&format!("failover demo {heir}"), "");
    wait_for("the label follows", || demo.pods("primary").contains(&heir).then_some(()));
    demo.wait_for_size(2, 1);
    let state: Value = serde_json::from_str(&plugin("status demo -o json", "")).unwrap();
    for member in state["members"].as_array().unwrap() {
        assert!(
            member["keys"] == 1 && member["host"].is_string() && member["usedMemoryBytes"].is_u64(),
            "{member}"
        );
        assert_eq!(member["lagBytes"].is_u64(), member["role"] == "replica", "{member}");
    }
    let page = plugin("status demo", "");
    assert!(page.starts_with("demo is Ready") && page.contains("0000011111"), "{page}");

    let pods = demo.fields(".metadata.uid");
    plugin("restart demo", "");
    wait_for("a member is replaced", || (demo.fields(".metadata.uid") != pods).then_some(()));
}

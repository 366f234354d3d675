//! A support bundle: one text with a cluster's state, objects, Events and logs, and no secret.

use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::cluster::{Cluster, Member, text};
use crate::{print, status};

const MASK: &str = "(masked)";
const LOG_LINES: &str = "--tail=2000";

/// It reads no Secret. A part that cannot be read gives its cause.
pub fn write(cluster: &Cluster, file: Option<PathBuf>) -> Result<()> {
    let Cluster { kubectl, name, .. } = cluster;
    let part = |title: &str, content: Result<String>| {
        format!("==== {title}\n{}\n", content.unwrap_or_else(|error| format!("{error:#}\n")))
    };
    let masked = |mut object: Value| {
        mask(&mut object);
        format!("{object:#}\n")
    };
    let selector = format!("--selector=slotwise.dev/cluster={name}");
    let mut report = [
        part("Status", Ok(status::draw(&status::gather(cluster)))),
        part("Versions", kubectl.run(&["version"])),
        part("Resource", Ok(masked(cluster.resource.clone()))),
        part(
            "Objects",
            kubectl.get(&["pods,services,pvc,pdb,networkpolicies", &selector]).map(masked),
        ),
        part("Events", kubectl.run(&["events", &format!("--for=rediscluster/{name}")])),
        part("Log of the operator", operator_log(cluster)),
    ]
    .concat();
    let of_member = |member @ Member { name, pod, .. }: &Member| {
        let log = |more: &[&str]| {
            kubectl.run(&[&["logs", name, "--container=node", LOG_LINES], more].concat())
        };
        let mut parts = part(&format!("Metrics of {name}"), cluster.metrics(member))
            + &part(&format!("Log of {name}"), log(&[]));
        let mut containers = pod["status"]["containerStatuses"].as_array().into_iter().flatten();
        if containers.any(|container| container["name"] == "node" && container["restartCount"] != 0)
        {
            parts += &part(&format!("Log of {name} before its restart"), log(&["--previous"]));
        }
        parts
    };
    report.extend(cluster.of_each(of_member));
    let Some(path) = file else { return print(&report) };
    let written = File::create_new(&path).and_then(|mut file| file.write_all(report.as_bytes()));
    written.with_context(|| format!("cannot write {}", path.display()))
}

/// Only the lines about this cluster, since others may be somebody else's.
fn operator_log(Cluster { kubectl, name, resource, .. }: &Cluster) -> Result<String> {
    let pods = kubectl.get(&[
        "pods",
        "--all-namespaces",
        "--selector=app.kubernetes.io/name=slotwise-operator",
    ])?;
    let names = [name, text(&resource["metadata"]["namespace"])].map(|name| format!("\"{name}\""));
    let mut lines = String::new();
    for pod in pods["items"].as_array().into_iter().flatten() {
        let [name, namespace] = ["name", "namespace"].map(|field| text(&pod["metadata"][field]));
        let log = kubectl.run(&["logs", name, "--namespace", namespace, LOG_LINES])?;
        lines.extend(
            log.split_inclusive('\n').filter(|line| names.iter().all(|name| line.contains(name))),
        );
    }
    Ok(lines)
}

/// Masks every place where a user may have written a secret as plain text.
fn mask(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            let is_other_container = fields.contains_key("image")
                && fields.get("name").is_some_and(|name| name != "node");
            for (name, field) in fields {
                match (&name[..], &mut *field) {
                    ("value", _) => *field = MASK.into(),
                    ("args" | "command" | "exec" | "lifecycle", _) if is_other_container => {
                        *field = MASK.into()
                    }
                    ("args", Value::Array(words)) => mask_flags(words),
                    ("annotations", Value::Object(notes)) => (notes.iter_mut())
                        .filter(|(key, _)| !key.starts_with("slotwise.dev/"))
                        .for_each(|(_, note)| *note = MASK.into()),
                    ("config", Value::Object(directives)) => (directives.iter_mut())
                        .filter(|(name, _)| is_secret(name))
                        .for_each(|(_, value)| *value = MASK.into()),
                    _ => mask(field),
                }
            }
        }
        Value::Array(items) => items.iter_mut().for_each(mask),
        _ => {}
    }
}

fn is_secret(directive: &str) -> bool {
    let name = directive.to_lowercase();
    ["user", "rename-command"].contains(&&name[..])
        || ["pass", "auth", "secret"].iter().any(|end| name.ends_with(end))
}

fn mask_flags(words: &mut [Value]) {
    let mut is_hidden = false;
    for word in words {
        match text(word).strip_prefix("--") {
            Some(directive) => is_hidden = is_secret(directive),
            None if is_hidden => *word = MASK.into(),
            None => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn plain_secrets_are_masked_wherever_a_spec_or_a_pod_can_hold_them() {
        let mut object = json!({
            "metadata": {"annotations": {"kubectl.kubernetes.io/last-applied-configuration": "hunter2"}},
            "spec": {
                "config": {"User": ["ann on >hunter2"], "requirepass": "hunter2", "timeout": 41},
                "containers": [
                    {"name": "node", "image": "a", "args": ["--user", "ann", ">hunter2", "--port", "42"]},
                    {"name": "side", "image": "b", "args": ["-a", "hunter2"], "env": [{"value": "hunter2"}]},
                ],
            },
        });
        mask(&mut object);
        let shown = object.to_string();
        assert!(
            !shown.contains("hunter2") && shown.contains("41") && shown.contains("42"),
            "{shown}"
        );
    }
}

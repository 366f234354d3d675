//! The Job that runs a backup or a restore, so that no data passes through the operator.

use std::time::Duration;

use anyhow::{Context, Result};
use k8s_openapi::api::batch::v1::Job;
use k8s_openapi::api::core::v1::{ContainerState, Pod};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::OwnerReference;
use kube::api::{DeleteParams, ListParams, PostParams, Preconditions};
use kube::{Api, ResourceExt};
use serde_json::{Value, json};

use crate::backup::{Address, REFUSED};
use crate::cluster::Cluster;
use crate::kubernetes::api::brief;
use crate::kubernetes::credentials::OPERATOR_PASSWORD;
use crate::kubernetes::owner::{CLIENT_LABEL, Owner};
use crate::kubernetes::pod::{CLIENT_PORT, NONROOT};
use crate::kubernetes::{Operator, Options, secret};
use crate::reconcile::Transfer;
use crate::resource::{Location, Quantity};

const LOCATION: &str = "slotwise.dev/location";
const CONTAINER: &str = "transfer";
const SECRETS: &str = "/etc/slotwise";
/// A Job holds its buffers and one value, which fitted in a member.
const BUFFERS: f64 = (256 << 20) as f64;
/// It has to fit in an Event.
const LONGEST_MESSAGE: usize = 800;

pub struct Task<'a> {
    pub name: String,
    /// The Job is deleted together with this.
    pub parent: OwnerReference,
    /// The subcommand, and the flags that only it has.
    pub arguments: Vec<String>,
    pub location: &'a Location,
    pub deadline: Option<Duration>,
}

/// The Jobs of one namespace.
pub struct Jobs<'a> {
    operator: &'a Operator,
    jobs: Api<Job>,
    pods: Api<Pod>,
}

impl<'a> Jobs<'a> {
    pub fn new(operator: &'a Operator, namespace: &str) -> Jobs<'a> {
        let jobs = Api::namespaced(operator.client.clone(), namespace);
        Jobs { operator, jobs, pods: Api::namespaced(operator.client.clone(), namespace) }
    }

    pub async fn get(&self, name: &str) -> Result<Option<Job>> {
        self.operator.turns.read(self.jobs.get_opt(name)).await.map_err(brief)
    }

    /// Gives a sentence for the status.
    pub async fn create(
        &self,
        owner: &Owner,
        cluster: &Cluster,
        task: &Task<'_>,
    ) -> Result<String> {
        let job = build(owner, cluster, &self.operator.options, task)?;
        let outcome = self.jobs.create(&PostParams::default(), &job).await.map_err(brief);
        outcome.with_context(|| format!("cannot create the Job {}", task.name))?;
        Ok(running(&task.name))
    }

    /// It stays until its pods have gone, so its successor never runs beside them.
    pub async fn delete(&self, job: &Job) -> Result<()> {
        if job.metadata.deletion_timestamp.is_some() {
            return Ok(());
        }
        let only_this = DeleteParams::foreground()
            .preconditions(Preconditions { uid: job.uid(), resource_version: None });
        self.jobs.delete(&job.name_any(), &only_this).await.map(drop).map_err(brief)
    }

    pub async fn progress(&self, job: &Job) -> Result<Transfer> {
        let label = format!("batch.kubernetes.io/controller-uid={}", job.uid().unwrap_or_default());
        let its_own = ListParams::default().labels(&label);
        let pods = self.operator.turns.read(self.pods.list(&its_own)).await.map_err(brief)?;
        Ok(progress(job, pods.items))
    }
}

/// What a Job was made to read or write.
pub fn location(job: &Job) -> Option<Location> {
    serde_json::from_str(job.annotations().get(LOCATION)?).ok()
}

fn running(name: &str) -> String {
    format!("the Job {name} is copying the data")
}

fn progress(job: &Job, mut pods: Vec<Pod>) -> Transfer {
    pods.sort_by_key(|pod| std::cmp::Reverse(pod.creation_timestamp().map(|time| time.0)));
    let (name, last_words) = (job.name_any(), pods.iter().find_map(last_words));
    let conditions = job.status.iter().flat_map(|status| status.conditions.iter().flatten());
    let holds = |kind| conditions.clone().find(|one| one.type_ == kind && one.status == "True");
    if holds("Complete").is_some() {
        return Transfer::Completed(last_words.unwrap_or(format!("the Job {name} has finished")));
    }
    if let Some(failure) = holds("Failed") {
        let cause = last_words.or(failure.message.clone()).unwrap_or_default();
        return Transfer::Failed(format!("the Job {name} failed: {cause}"));
    }
    if let Some(obstacle) = pods.first().and_then(obstacle) {
        return Transfer::Stuck(format!("the Job {name} cannot start: {obstacle}"));
    }
    let has_failed = job.status.as_ref().is_some_and(|status| status.failed > Some(0));
    Transfer::Running(match last_words.filter(|_| has_failed) {
        Some(cause) => format!("the Job {name} is trying again after: {cause}"),
        None if pods.is_empty() => format!("the Job {name} has no pod yet; its Events say why"),
        None => running(&name),
    })
}

fn state(pod: &Pod) -> Option<&ContainerState> {
    let all = pod.status.as_ref()?.container_statuses.as_ref()?;
    all.iter().find(|status| status.name == CONTAINER)?.state.as_ref()
}

fn last_words(pod: &Pod) -> Option<String> {
    let end = state(pod)?.terminated.as_ref()?;
    let words = end.message.as_ref().or(end.reason.as_ref())?.trim();
    Some(words[..words.floor_char_boundary(LONGEST_MESSAGE)].into())
}

/// Such as a Secret that is missing, or no host with room.
fn obstacle(pod: &Pod) -> Option<String> {
    let mut conditions = pod.status.as_ref()?.conditions.iter().flatten();
    let unplaced = conditions.find(|one| one.type_ == "PodScheduled" && one.status == "False");
    unplaced
        .map_or_else(|| state(pod)?.waiting.as_ref()?.message.clone(), |one| one.message.clone())
}

fn build(owner: &Owner, cluster: &Cluster, options: &Options, task: &Task) -> Result<Job> {
    let mut labels = json!({
        CLIENT_LABEL: owner.name,
        "app.kubernetes.io/name": "slotwise-backup",
        "app.kubernetes.io/instance": owner.name,
        "app.kubernetes.io/managed-by": "slotwise-operator",
    });
    if task.location.service_account_name.is_some()
        && Address::parse(&task.location.url)?.is_azure()
    {
        labels["azure.workload.identity/use"] = "true".into();
    }
    let job = json!({
        "metadata": {
            "name": task.name,
            "labels": labels,
            "annotations": {LOCATION: serde_json::to_string(task.location)?},
            "ownerReferences": [task.parent],
        },
        "spec": {
            "backoffLimit": 3,
            "activeDeadlineSeconds": task.deadline.map(|deadline| deadline.as_secs()),
            "ttlSecondsAfterFinished": 3600,
            // With these rules, a pod is replaced only once it has ended.
            "podFailurePolicy": {"rules": [
                {"action": "Ignore", "onPodConditions": [{"type": "DisruptionTarget", "status": "True"}]},
                {"action": "FailJob", "onExitCodes": {"operator": "In", "values": [REFUSED]}},
            ]},
            "template": {"metadata": {"labels": labels}, "spec": pod(owner, cluster, options, task)},
        },
    });
    Ok(serde_json::from_value(job)?)
}

fn pod(owner: &Owner, cluster: &Cluster, options: &Options, task: &Task) -> Value {
    let tls = cluster.tls_secret(&owner.name);
    let only = |key: &str| json!([{"key": key, "path": key}]);
    let internal = owner.internal_name();
    let mut secrets = vec![
        ("auth", json!({"secretName": owner.secret_name(), "items": only(secret::KEY)})),
        (
            "internal",
            json!({"secretName": internal, "items": only(OPERATOR_PASSWORD), "optional": true}),
        ),
    ];
    secrets.extend(tls.iter().map(|name| ("tls", json!({"secretName": name}))));
    let mount =
        |name| json!({"name": name, "mountPath": format!("{SECRETS}/{name}"), "readOnly": true});

    let own_pull_secrets = cluster.pod.image_pull_secrets.iter().map(|secret| &secret.name);
    let pull_secrets = options.node_pull_secrets.iter().chain(own_pull_secrets);
    let memory = cluster.limits.get("memory").and_then(Quantity::amount);
    let limits = memory.map(|bytes| ("memory", format!("{:.0}", bytes + BUFFERS))).into_iter();
    let limits = limits.chain(cluster.limits.get("cpu").map(|cores| ("cpu", cores.to_string())));
    let Location { secret_name, service_account_name, .. } = task.location;
    json!({
        "restartPolicy": "Never",
        // As the first process it ignores SIGTERM, and it has nothing to finish.
        "terminationGracePeriodSeconds": 1,
        "serviceAccountName": service_account_name,
        // The clouds' webhooks mount tokens of their own.
        "automountServiceAccountToken": false,
        "enableServiceLinks": false,
        "imagePullSecrets": Value::from_iter(pull_secrets.map(|name| json!({"name": name}))),
        "nodeSelector": cluster.pod.node_selector,
        "tolerations": cluster.pod.tolerations,
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": NONROOT,
            "runAsGroup": NONROOT,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "containers": [{
            "name": CONTAINER,
            // The cluster's own image may be from before there were backups.
            "image": options.node_image,
            "command": ["slotwise-operator"],
            "args": arguments(owner, task, tls.is_some()),
            "envFrom": Value::from_iter(secret_name.iter().map(|name| json!({"secretRef": {"name": name}}))),
            "resources": {
                "requests": {"cpu": "10m", "memory": "128Mi"},
                "limits": Value::from_iter(limits),
            },
            "securityContext": {
                "allowPrivilegeEscalation": false,
                "readOnlyRootFilesystem": true,
                "capabilities": {"drop": ["ALL"]},
            },
            "volumeMounts": Value::from_iter(secrets.iter().map(|(name, _)| mount(name))),
        }],
        "volumes": Value::from_iter(secrets.iter().map(|(name, secret)| json!({"name": name, "secret": secret}))),
    })
}

fn arguments(owner: &Owner, task: &Task, has_tls: bool) -> Vec<String> {
    let Location { url, endpoint, region, service_account_name, .. } = task.location;
    let mut all = task.arguments.clone();
    all.extend([
        format!("--url={url}"),
        format!("--cluster={}.{}.svc:{CLIENT_PORT}", owner.headless_name(), owner.namespace),
        format!("--identity={}", owner.identity()),
        format!("--password-file={SECRETS}/auth/{}", secret::KEY),
        format!("--operator-password-file={SECRETS}/internal/{OPERATOR_PASSWORD}"),
        "--outcome-file=/dev/termination-log".into(),
    ]);
    all.extend(has_tls.then(|| format!("--tls-dir={SECRETS}/tls")));
    all.extend(endpoint.iter().map(|endpoint| format!("--endpoint={endpoint}")));
    all.extend(region.iter().map(|region| format!("--region={region}")));
    all.extend(service_account_name.iter().map(|_| "--workload-identity".into()));
    // Kubernetes would expand `$(NAME)`, and so put a secret on the command line.
    all.iter().map(|argument| argument.replace('$', "$$")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_is_no_member_and_names_its_secrets_without_expanding_them() {
        let spec = "{shards: 1, resources: {limits: {memory: 256Mi}}, \
                    restore: {url: 's3://bucket/$(AWS_SECRET_ACCESS_KEY)', secretName: keys}}";
        let spec = serde_saphyr::from_str(spec).unwrap();
        let cluster = Cluster::new(&spec, None).unwrap();
        let owner = Owner { namespace: "shop".into(), name: "demo".into(), uid: "1".into() };
        let source = spec.restore.unwrap();
        let task = Task {
            name: "demo-restore".into(),
            parent: owner.reference(),
            arguments: vec!["restore".into()],
            location: &source,
            deadline: None,
        };
        let crate::Command::Run(options) = clap::Parser::parse_from(["", "run", "--node-image=x"])
        else {
            unreachable!()
        };
        let job = build(&owner, &cluster, &options, &task).unwrap();
        assert_eq!(location(&job), Some(source));

        let pod = &json!(job)["spec"]["template"];
        assert_eq!(pod["metadata"]["labels"][CLIENT_LABEL], "demo");
        assert_eq!(pod["metadata"]["labels"]["slotwise.dev/cluster"], Value::Null);
        let container = &pod["spec"]["containers"][0];
        assert_eq!(container["envFrom"], json!([{"secretRef": {"name": "keys"}}]));
        assert_eq!(container["resources"]["limits"], json!({"memory": "536870912"}));
        assert_eq!(container["args"][1], "--url=s3://bucket/$$(AWS_SECRET_ACCESS_KEY)");
        let arguments = container["args"].as_array().unwrap().iter().filter_map(Value::as_str);
        let line = [""].into_iter().chain(arguments);
        assert!(matches!(clap::Parser::try_parse_from(line), Ok(crate::Command::Restore(_))));
    }
}

//! The controller: watches RedisClusters and their pods, and runs a pass when either changes.

mod api;
mod backup;
mod budget;
mod certificate;
mod claim;
mod credentials;
pub mod definition;
mod hosts;
mod lease;
mod metrics;
mod network_policy;
mod objects;
mod owner;
mod platform;
mod pod;
mod resting;
mod secret;
mod services;
mod turns;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::join_all;
use futures_util::{FutureExt, StreamExt};
use k8s_openapi::api::core::v1::{Pod, Secret};
use kube::api::{ListParams, PartialObjectMeta};
use kube::runtime::controller::{Action, Config, Controller, Error};
use kube::runtime::events::Recorder;
use kube::runtime::reflector::ObjectRef;
use kube::runtime::watcher;
use kube::{Api, Client, ResourceExt};
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use crate::reconcile::{Outcome, reconcile};
use crate::resource::RedisCluster;
use api::{brief, within};
use hosts::Hosts;
use lease::Election;
use metrics::Metrics;
use platform::Kubernetes;
use resting::{Lull, Resting};
use turns::Turns;

/// Nothing in the API tells of gossip or of a failover, so the nodes have to be asked.
const WHILE_BUSY: Duration = Duration::from_secs(1);
const WHILE_IDLE: Duration = Duration::from_secs(5);
const LONGEST_PASS: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct Options {
    /// The nodes' image, for clusters that name none
    #[arg(long, env = "SLOTWISE_NODE_IMAGE")]
    node_image: String,
    /// A Secret for pulling that image, which each cluster's namespace must have
    #[arg(long = "node-pull-secret", value_name = "NAME")]
    node_pull_secrets: Vec<String>,
    /// A namespace to watch; give it once for each [default: all]
    #[arg(long = "namespace", value_name = "NAME")]
    namespaces: Vec<String>,
    /// Act only while holding this Lease in the operator's namespace, so that several may run
    #[arg(long, value_name = "NAME")]
    lease: Option<String>,
    /// Serve Prometheus metrics at /metrics on this port
    #[arg(long, value_name = "PORT")]
    metrics_port: Option<u16>,
    /// Log in JSON
    #[arg(long)]
    log_json: bool,
    /// One of error, warn, info, debug and trace
    #[arg(long, default_value = "info")]
    log_level: LevelFilter,
}

struct Operator {
    options: Options,
    client: Client,
    recorder: Recorder,
    hosts: Hosts,
    resting: Resting,
    turns: Turns,
    metrics: Arc<Metrics>,
}

/// Only metadata is watched, so no spec can be malformed enough to break the watch.
type Watched = PartialObjectMeta<RedisCluster>;

pub async fn run(options: Options) -> Result<()> {
    let log = tracing_subscriber::fmt().with_max_level(options.log_level).with_target(false);
    if options.log_json {
        log.json().init()
    } else {
        log.init()
    }

    let client = Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    let scopes: BTreeSet<Option<String>> = match &options.namespaces[..] {
        [] => [None].into(),
        names => names.iter().cloned().map(Some).collect(),
    };
    for scope in &scopes {
        let clusters: Api<Watched> = within(&client, scope);
        let listed = clusters.list(&ListParams::default().limit(1)).await.map_err(brief);
        listed.context(
            "cannot list RedisClusters; is the CRD installed, and may the operator read them?",
        )?;
    }

    let election =
        options.lease.as_ref().map(|name| Election::new(client.clone(), name)).transpose()?;
    let recorder = Recorder::new(client.clone(), "slotwise-operator".into());
    let (hosts, resting, turns) = (Hosts::new(client.clone()), Resting::default(), Turns::new());
    let metrics = Metrics::serve(options.metrics_port).await?;
    let operator = Arc::new(Operator { options, client, recorder, hosts, resting, turns, metrics });
    let stop = stop_signal()?.boxed().shared();
    let work = async {
        operator.metrics.lead();
        tracing::info!(version = env!("CARGO_PKG_VERSION"), "watching RedisClusters");
        tokio::select! {
            _ = join_all(scopes.iter().map(|scope| control(&operator, scope, stop.clone()))) => {}
            _ = join_all(scopes.iter().map(|scope| backup::control(&operator, scope))) => {}
        }
    };
    let Some(mut election) = election else {
        work.await;
        return Ok(());
    };
    tokio::select! {
        () = election.win() => tokio::select! {
            biased;
            loss = election.hold() => return Err(loss),
            () = work => {}
        },
        () = stop.clone() => {}
    }
    election.resign().await;
    Ok(())
}

fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}

/// After `stop`, it lets the passes that have begun end.
async fn control(
    operator: &Arc<Operator>,
    scope: &Option<String>,
    stop: impl Future<Output = ()> + Send + Sync + 'static,
) {
    let pods: Api<PartialObjectMeta<Pod>> = within(&operator.client, scope);
    let watching = Arc::clone(operator);
    let rouse_its_cluster = move |pod: PartialObjectMeta<Pod>| {
        let cluster = ObjectRef::new(pod.labels().get(owner::CLUSTER_LABEL)?);
        let cluster = cluster.within(&pod.namespace()?);
        watching.resting.rouse(&cluster);
        Some(cluster)
    };
    let secrets: Api<PartialObjectMeta<Secret>> = within(&operator.client, scope);
    let watching = Arc::clone(operator);
    let rouse_its_readers = move |secret: PartialObjectMeta<Secret>| {
        watching.resting.rouse_readers(secret.namespace(), &secret.name_any())
    };
    Controller::new(within::<Watched>(&operator.client, scope), watcher::Config::default())
        .watches(pods, watcher::Config::default().labels(owner::CLUSTER_LABEL), rouse_its_cluster)
        .watches(secrets, watcher::Config::default(), rouse_its_readers)
        .with_config(Config::default().debounce(Duration::from_millis(100)))
        .graceful_shutdown_on(stop)
        .run(visit, |_, never, _| match *never {}, Arc::clone(operator))
        .for_each(|outcome| async move {
            if let Err(Error::QueueError(error)) = outcome {
                tracing::warn!("a watch failed and will be resumed: {error}");
            }
        })
        .await;
}

async fn visit(
    watched: Arc<Watched>,
    operator: Arc<Operator>,
) -> Result<Action, std::convert::Infallible> {
    Ok(operator.turns.take(look_after(&operator, &watched)).await)
}

async fn look_after(operator: &Operator, watched: &Watched) -> Action {
    let (namespace, name) = (watched.namespace().unwrap_or_default(), watched.name_any());
    let (visit, lull) = operator.resting.visit(watched);
    if let Some(lull) = lull
        && lull.rest.goes_on(&*operator.hosts.cordoned().await).await
    {
        visit.leave_in(lull);
        return Action::requeue(WHILE_IDLE);
    }
    let outcome = tokio::time::timeout(LONGEST_PASS, pass(operator, &namespace, &name)).await;
    let outcome = outcome.context("the pass took too long").flatten();
    operator.metrics.count_pass(outcome.is_ok());
    match outcome {
        Ok(Some(Outcome { verdict, rest })) => {
            if let Some(rest) = rest {
                visit.leave_in(Lull::new(watched, rest));
            }
            Action::requeue(if verdict.phase.is_idle() { WHILE_IDLE } else { WHILE_BUSY })
        }
        Ok(None) => Action::await_change(),
        Err(error) => {
            tracing::warn!(namespace, cluster = name, "{error:#}");
            Action::requeue(WHILE_IDLE)
        }
    }
}

/// Gives `None` if the resource is gone or going.
async fn pass(operator: &Operator, namespace: &str, name: &str) -> Result<Option<Outcome>> {
    let clusters = api::clusters(&operator.client, namespace);
    // Not from a cache: acting on a stale record could form a cluster a second time.
    let resource = operator.turns.read(clusters.get_opt(name)).await.map_err(brief)?;
    let Some(resource) = resource.filter(|resource| resource.metadata.deletion_timestamp.is_none())
    else {
        return Ok(None);
    };
    let spec = serde_json::from_value(resource.data["spec"].clone()).context("spec");
    let mut status = api::status_of(&resource)?;
    status.selector = owner::primaries_selector(name);

    let generation = resource.metadata.generation;
    let mut platform = Kubernetes::new(operator, clusters, resource);
    let outcome = reconcile(&mut platform, spec, generation, &mut status).await?;
    operator.metrics.note(namespace, name, &status);
    Ok(Some(outcome))
}

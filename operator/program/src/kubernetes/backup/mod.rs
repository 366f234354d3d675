//! The controller of RedisClusterBackups, which runs a Job for each and reports on it.

mod job;
pub mod restore;
pub mod schedule;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use kube::api::{ListParams, PartialObjectMeta, PostParams};
use kube::runtime::controller::{Action, Controller, Error};
use kube::runtime::watcher;
use kube::{Api, Resource, ResourceExt};
use slotwise_planner::{Mode, Stage};

use super::Operator;
use super::api::{self, News, brief, within};
use super::owner::Owner;
use crate::cluster::Cluster;
use crate::reconcile::Transfer;
use crate::resource::{BackupPhase, BackupStatus, Location, RedisClusterBackup, Status};
use job::{Jobs, Task};

/// Jobs are not watched, so that an operator without backups pays nothing for them.
const WHILE_UNFINISHED: Duration = Duration::from_secs(2);
const WHILE_UNAVAILABLE: Duration = Duration::from_secs(30);
const LONGEST_PASS: Duration = Duration::from_secs(60);
/// A backup that hangs would hold up its schedule for good.
const LONGEST_BACKUP: Duration = Duration::from_secs(12 * 3600);

type Watched = PartialObjectMeta<RedisClusterBackup>;

/// Every step is safe to repeat, so it may be dropped at any point.
pub async fn control(operator: &Arc<Operator>, scope: &Option<String>) {
    let backups: Api<Watched> = within(&operator.client, scope);
    let mut has_warned = false;
    while let Err(error) = backups.list(&ListParams::default().limit(1)).await {
        if !std::mem::replace(&mut has_warned, true) {
            tracing::warn!(
                "backups are off until RedisClusterBackups can be listed: {}",
                brief(error)
            );
        }
        tokio::time::sleep(WHILE_UNAVAILABLE).await;
    }
    Controller::new(backups, watcher::Config::default())
        .run(visit, |_, never, _| match *never {}, Arc::clone(operator))
        .for_each(|outcome| async move {
            if let Err(Error::QueueError(error)) = outcome {
                tracing::warn!("the watch of backups failed and will be resumed: {error}");
            }
        })
        .await;
}

async fn visit(watched: Arc<Watched>, operator: Arc<Operator>) -> Result<Action, Infallible> {
    let (namespace, name) = (watched.namespace().unwrap_or_default(), watched.name_any());
    let outcome = tokio::time::timeout(LONGEST_PASS, pass(&operator, &namespace, &name)).await;
    Ok(outcome.context("the pass took too long").flatten().unwrap_or_else(|error| {
        tracing::warn!(namespace, backup = name, "{error:#}");
        Action::requeue(WHILE_UNFINISHED)
    }))
}

async fn pass(operator: &Operator, namespace: &str, name: &str) -> Result<Action> {
    let api: Api<RedisClusterBackup> = Api::namespaced(operator.client.clone(), namespace);
    let found = operator.turns.read(api.get_opt(name)).await.map_err(brief)?;
    let Some(mut backup) =
        found.filter(|backup| !backup.has_ended() && backup.metadata.deletion_timestamp.is_none())
    else {
        return Ok(Action::await_change());
    };
    let status = advance(operator, &backup).await?;
    if backup.status.as_ref() != Some(&status) {
        backup.status = Some(status.clone());
        api.replace_status(name, &PostParams::default(), &backup).await.map_err(brief)?;
    }
    if !backup.has_ended() {
        return Ok(Action::requeue(WHILE_UNFINISHED));
    }
    announce(operator, &backup, &status).await;
    if let Some(Subject { owner, status, .. }) = Subject::of(operator, &backup).await?
        && let Some(backups) = status.accepted_spec.and_then(|spec| spec.backups)
        && schedule::has_made(&owner, &backup)
    {
        schedule::forget_old(&api, &owner, backups.keep).await?;
    }
    Ok(Action::await_change())
}

async fn advance(operator: &Operator, backup: &RedisClusterBackup) -> Result<BackupStatus> {
    let jobs = Jobs::new(operator, &backup.namespace().unwrap_or_default());
    let Some(job) = jobs.get(&job_name(backup)).await? else {
        return start(operator, &jobs, backup).await;
    };
    let (phase, message) = match jobs.progress(&job).await? {
        Transfer::Stuck(message) => (BackupPhase::Pending, message),
        Transfer::Running(message) => (BackupPhase::Running, message),
        Transfer::Completed(message) => (BackupPhase::Completed, message),
        Transfer::Failed(message) => (BackupPhase::Failed, message),
    };
    Ok(BackupStatus { phase, message, url: job::location(&job).map(|location| location.url) })
}

async fn start(
    operator: &Operator,
    jobs: &Jobs<'_>,
    backup: &RedisClusterBackup,
) -> Result<BackupStatus> {
    let pending = |message| Ok(BackupStatus { message, ..BackupStatus::default() });
    let failed = |message| Ok(BackupStatus { phase: BackupPhase::Failed, message, url: None });
    let name = &backup.spec.cluster;
    let Some(Subject { owner, status }) = Subject::of(operator, backup).await? else {
        // A cluster that is applied together with its backup may come second. A schedule's will not.
        let message = format!("there is no RedisCluster {name} in this namespace");
        return if schedule::is_scheduled(backup) { failed(message) } else { pending(message) };
    };
    let Some((spec, cluster)) = status.accepted_spec.as_ref().and_then(|spec| {
        let cluster = Cluster::new(spec, None).ok()?;
        can_be_backed_up(&cluster, &status).then_some((spec, cluster))
    }) else {
        return pending(format!("waiting for {name} to serve its data; it is {}", status.phase));
    };
    let default = spec.backups.as_ref().map(|backups| &backups.destination);
    let Some(destination) = backup.spec.destination.as_ref().or(default) else {
        return failed(format!("spec.destination is not set, and {name} has no spec.backups"));
    };
    if let Err(error) = destination.check("spec.destination") {
        return failed(format!("{error:#}"));
    }

    let location = Location { url: folder(destination, backup), ..destination.clone() };
    let mut arguments = vec!["backup".into(), format!("--id={}", backup.uid().unwrap_or_default())];
    if schedule::has_made(&owner, backup) {
        // By the uid, so that a new cluster of the same name cannot push out the old one's backups.
        arguments.push(format!("--schedule={}", owner.uid));
        let keep = spec.backups.as_ref().and_then(|backups| backups.keep);
        arguments.extend(keep.map(|keep| format!("--keep={keep}")));
    }
    let task = Task {
        name: job_name(backup),
        parent: backup.controller_owner_ref(&()).context("the backup has no uid")?,
        arguments,
        location: &location,
        deadline: Some(LONGEST_BACKUP),
    };
    match jobs.create(&owner, &cluster, &task).await {
        Ok(message) => {
            Ok(BackupStatus { phase: BackupPhase::Running, message, url: Some(location.url) })
        }
        Err(error) => pending(format!("{error:#}")),
    }
}

/// A backup of half a restore would pass for a whole one.
fn can_be_backed_up(cluster: &Cluster, status: &Status) -> bool {
    status.record.stage == Stage::Serving
        && !status.awaits_restore()
        && cluster.goal.mode != Mode::Hibernated
}

/// The time keeps a name that is used again from meeting the files of its last use.
fn folder(destination: &Location, backup: &RedisClusterBackup) -> String {
    let created = backup.creation_timestamp().map(|time| time.0).unwrap_or_default();
    format!(
        "{}/{}/{}/{}-{}",
        destination.url.trim_end_matches('/'),
        backup.namespace().unwrap_or_default(),
        backup.spec.cluster,
        created.strftime("%Y%m%dT%H%M%SZ"),
        backup.name_any()
    )
}

/// A Job's name may have 63 characters.
fn job_name(backup: &RedisClusterBackup) -> String {
    format!("{:.50}-{:.8}", backup.name_any().replace('.', "-"), backup.uid().unwrap_or_default())
}

/// The cluster that a backup is of.
struct Subject {
    owner: Owner,
    status: Status,
}

impl Subject {
    async fn of(operator: &Operator, backup: &RedisClusterBackup) -> Result<Option<Subject>> {
        let (namespace, name) = (backup.namespace().unwrap_or_default(), &backup.spec.cluster);
        let clusters = api::clusters(&operator.client, &namespace);
        let Some(found) = operator.turns.read(clusters.get_opt(name)).await.map_err(brief)? else {
            return Ok(None);
        };
        let owner = Owner { namespace, name: name.clone(), uid: found.uid().unwrap_or_default() };
        Ok(Some(Subject { owner, status: api::status_of(&found)? }))
    }
}

async fn announce(operator: &Operator, backup: &RedisClusterBackup, status: &BackupStatus) {
    let (namespace, name) = (backup.namespace().unwrap_or_default(), backup.name_any());
    let reason = format!("Backup{:?}", status.phase);
    tracing::info!(namespace, backup = name, reason, "{}", status.message);
    let is_warning = status.phase == BackupPhase::Failed;
    let news = News { is_warning, reason: &reason, message: &status.message, action: "Backup" };
    if let Err(error) = api::publish(operator, news, &backup.object_ref(&())).await {
        tracing::warn!(namespace, backup = name, "cannot publish an Event: {error}");
    }
}

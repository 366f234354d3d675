//! Creates a RedisClusterBackup when a cluster's schedule says so, and removes the old ones.

use anyhow::Result;
use chrono::{DateTime, SecondsFormat, Utc};
use kube::api::{DeleteParams, ListParams, PostParams};
use kube::{Api, ResourceExt};
use slotwise_planner::Mode;

use crate::cluster::Cluster;
use crate::kubernetes::Operator;
use crate::kubernetes::api::brief;
use crate::kubernetes::owner::Owner;
use crate::resource::{BackupPhase, BackupSpec, RedisClusterBackup, Status};

/// It holds the cluster's uid. The backups have no owner, as they are wanted most once it is gone.
const SCHEDULED_BY: &str = "slotwise.dev/scheduled-by";
const FAILURES_KEPT: usize = 3;

pub fn is_scheduled(backup: &RedisClusterBackup) -> bool {
    backup.labels().contains_key(SCHEDULED_BY)
}

pub fn has_made(owner: &Owner, backup: &RedisClusterBackup) -> bool {
    backup.labels().get(SCHEDULED_BY) == Some(&owner.uid)
}

/// Calls the API only when a backup is due. Of several times that were missed, the last is made up.
pub async fn keep(
    operator: &Operator,
    owner: &Owner,
    cluster: &Cluster,
    status: &mut Status,
) -> Result<()> {
    let backups = status.accepted_spec.as_ref().and_then(|spec| spec.backups.as_ref());
    let Some(backups) = backups.filter(|backups| backups.schedule.is_some()) else {
        status.scheduled_until = None;
        return Ok(());
    };
    let (now, text) =
        (Utc::now(), |time: DateTime<Utc>| time.to_rfc3339_opts(SecondsFormat::Secs, true));
    let done = status.scheduled_until.get_or_insert_with(|| text(now));
    let Some(due) = backups.last_due(now).filter(|&due| text(due) > *done) else { return Ok(()) };
    if cluster.goal.mode != Mode::Running || !super::can_be_backed_up(cluster, status) {
        return Ok(());
    }

    let api = Api::namespaced(operator.client.clone(), &owner.namespace);
    let name = format!("{}-{}", owner.name, due.format("%Y%m%d-%H%M%S"));
    let made = operator.turns.read(made_by(&api, owner)).await?;
    if !made.iter().any(|backup| backup.name_any() == name) {
        if !made.iter().all(RedisClusterBackup::has_ended) {
            return Ok(());
        }
        let spec = BackupSpec { cluster: owner.name.clone(), destination: None };
        let mut backup = RedisClusterBackup::new(&name, spec);
        backup.labels_mut().insert(SCHEDULED_BY.into(), owner.uid.clone());
        api.create(&PostParams::default(), &backup).await.map_err(brief)?;
    }
    status.scheduled_until = Some(text(due));
    Ok(())
}

/// Removes the resources whose files retention has deleted, and all but the last few failures.
pub async fn forget_old(
    api: &Api<RedisClusterBackup>,
    owner: &Owner,
    keep: Option<i32>,
) -> Result<()> {
    let made = made_by(api, owner).await?;
    let beyond = |phase, kept| made.iter().filter(move |one| one.phase() == phase).skip(kept);
    let keep = keep.map_or(usize::MAX, |keep| keep.max(1) as usize);
    let old =
        beyond(BackupPhase::Completed, keep).chain(beyond(BackupPhase::Failed, FAILURES_KEPT));
    for name in old.map(ResourceExt::name_any).collect::<Vec<_>>() {
        api.delete(&name, &DeleteParams::background()).await.map_err(brief)?;
    }
    Ok(())
}

/// From the newest to the oldest, as their names end in their times.
async fn made_by(api: &Api<RedisClusterBackup>, owner: &Owner) -> Result<Vec<RedisClusterBackup>> {
    let ours = ListParams::default().labels(&format!("{SCHEDULED_BY}={}", owner.uid));
    let mut made = api.list(&ours).await.map_err(brief)?.items;
    made.sort_by_key(|backup| std::cmp::Reverse(backup.name_any()));
    Ok(made)
}

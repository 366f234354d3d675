//! Keeps a new cluster from being ready until what its spec names has been restored.

use slotwise_planner::{Mode, Phase, Stage, Verdict};

use super::Platform;
use crate::cluster::Cluster;
use crate::resource::{RestorePhase, RestoreStatus, Status};

/// How a backup or a restore is getting on, each with a sentence for the user.
pub enum Transfer {
    Running(String),
    /// It cannot start until the user acts.
    Stuck(String),
    Completed(String),
    Failed(String),
}

/// Decides once whether to restore, and is saved together with the record. A cluster is new only
/// if all its members were seen blank, so a resource that adopts volumes never overwrites them.
pub fn decide(status: &mut Status) {
    let Some(source) = status.accepted_spec.as_ref().and_then(|spec| spec.restore.as_ref()) else {
        return;
    };
    let phase = match status.record.stage {
        Stage::Starting => return,
        Stage::Forming => RestorePhase::Unfinished,
        Stage::Formed | Stage::Serving => RestorePhase::Skipped,
    };
    status.restore.get_or_insert_with(|| RestoreStatus { phase, url: source.url.clone() });
}

/// Takes an unfinished restore further, and gives the verdict to show in place of the planner's.
pub async fn follow(
    platform: &mut impl Platform,
    cluster: &Cluster,
    status: &mut Status,
    planned: Verdict,
) -> Verdict {
    if !status.awaits_restore() {
        return planned;
    }
    if cluster.goal.mode != Mode::Running || status.record.stage != Stage::Serving {
        return Verdict { is_ready: false, ..planned };
    }
    let blocked = |message| Verdict::unready(Phase::Blocked, "RestoreFailed", message);
    let Some(source) = status.accepted_spec.as_ref().and_then(|spec| spec.restore.clone()) else {
        if let Err(error) = platform.cancel_restore().await {
            return blocked(format!("cannot stop the restore: {error:#}"));
        }
        status.restore.iter_mut().for_each(|restore| restore.phase = RestorePhase::Abandoned);
        return planned;
    };
    let restore = status
        .restore
        .insert(RestoreStatus { phase: RestorePhase::Unfinished, url: source.url.clone() });
    match platform.restore(cluster, &source, planned.phase == Phase::Ready).await {
        Ok(Some(Transfer::Completed(summary))) => {
            restore.phase = RestorePhase::Completed;
            platform.announce(false, "Restored", &summary).await;
            planned
        }
        Ok(None) => Verdict { is_ready: false, ..planned },
        Ok(_) if planned.phase == Phase::Blocked => Verdict { is_ready: false, ..planned },
        Ok(Some(Transfer::Running(message))) => {
            Verdict::unready(Phase::Restoring, "Restoring", message)
        }
        Ok(Some(Transfer::Stuck(cause) | Transfer::Failed(cause))) => blocked(cause),
        Err(error) => blocked(format!("spec.restore: {error:#}")),
    }
}

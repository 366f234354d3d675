//! Runs the Job that restores a new cluster.

use anyhow::{Result, ensure};

use super::job::{self, Jobs, Task};
use crate::cluster::Cluster;
use crate::kubernetes::Operator;
use crate::kubernetes::owner::Owner;
use crate::reconcile::Transfer;
use crate::resource::Location;

fn job_name(owner: &Owner) -> String {
    format!("{}-restore", owner.name)
}

pub async fn follow(
    operator: &Operator,
    owner: &Owner,
    cluster: &Cluster,
    source: &Location,
    may_start: bool,
) -> Result<Option<Transfer>> {
    let (jobs, name) = (Jobs::new(operator, &owner.namespace), job_name(owner));
    let Some(job) = jobs.get(&name).await? else {
        if !may_start {
            return Ok(None);
        }
        let (parent, arguments) = (owner.reference(), vec!["restore".into()]);
        let task = Task { name, parent, arguments, location: source, deadline: None };
        return Ok(Some(Transfer::Running(jobs.create(owner, cluster, &task).await?)));
    };
    // The success of an earlier cluster's Job says nothing of this one.
    ensure!(owner.owns(&job.metadata), "the Job {name} belongs to something else; delete it");
    if job::location(&job).as_ref() != Some(source) || job.metadata.deletion_timestamp.is_some() {
        jobs.delete(&job).await?;
        return Ok(Some(Transfer::Running(format!("replacing the Job {name}"))));
    }
    Ok(Some(match jobs.progress(&job).await? {
        Transfer::Failed(cause) => Transfer::Failed(format!(
            "{cause}; correct spec.restore, or delete the Job to try again"
        )),
        other => other,
    }))
}

pub async fn cancel(operator: &Operator, owner: &Owner) -> Result<()> {
    let jobs = Jobs::new(operator, &owner.namespace);
    match jobs.get(&job_name(owner)).await? {
        Some(job) if owner.owns(&job.metadata) => jobs.delete(&job).await,
        _ => Ok(()),
    }
}

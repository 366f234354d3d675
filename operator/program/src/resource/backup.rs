//! The RedisClusterBackup resource, and the parts of a RedisCluster that concern backups.

use anyhow::{Context, Result, anyhow, ensure};
use chrono::{DateTime, SubsecRound, Utc};
use croner::Cron;
use kube::{CustomResource, KubeSchema};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Spec;
use crate::backup::{Address, check_endpoint};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, CustomResource, KubeSchema)]
#[allow(clippy::duplicated_attributes, reason = "several columns have the same type")]
#[kube(
    group = "slotwise.dev",
    version = "v1alpha1",
    kind = "RedisClusterBackup",
    doc = "One backup of a RedisCluster. Deleting the resource leaves the stored files.",
    namespaced,
    status = "BackupStatus",
    printcolumn(name = "Cluster", type_ = "string", json_path = ".spec.cluster"),
    printcolumn(name = "Phase", type_ = "string", json_path = ".status.phase"),
    printcolumn(name = "Age", type_ = "date", json_path = ".metadata.creationTimestamp"),
    printcolumn(name = "Message", type_ = "string", json_path = ".status.message")
)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[x_kube(validation = Rule::new("self == oldSelf").message("a backup cannot be changed; create another"))]
#[schemars(description = "What to back up, and where to.")]
pub struct BackupSpec {
    /// The name of a RedisCluster in the same namespace.
    #[schemars(length(max = 50), regex(pattern = "^[a-z]([-a-z0-9]*[a-z0-9])?$"))]
    pub cluster: String,
    /// Where to store it. By default it is the cluster's backups.destination.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination: Option<Location>,
}

/// How far the backup has got.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct BackupStatus {
    /// Completed and Failed are final.
    pub phase: BackupPhase,
    /// What it is waiting for, what it holds, or why it failed.
    pub message: String,
    /// Its folder, which a new cluster's restore.url can name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum BackupPhase {
    #[default]
    Pending,
    Running,
    Completed,
    Failed,
}

impl RedisClusterBackup {
    pub fn phase(&self) -> BackupPhase {
        self.status.as_ref().map_or(BackupPhase::Pending, |status| status.phase)
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.phase(), BackupPhase::Completed | BackupPhase::Failed)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Location {
    /// s3://BUCKET/PATH, gs://BUCKET/PATH or az://CONTAINER/PATH.
    #[schemars(length(max = 900), regex(pattern = "^(s3|gs|az)://[^@?#]+$"))]
    pub url: String,
    /// A Secret whose keys, such as AWS_ACCESS_KEY_ID, become the environment of the Job.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_name: Option<String>,
    /// A service account for the Job, whose identity in the cloud is used if there are no keys.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service_account_name: Option<String>,
    /// The address of the storage, if it is not the provider's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(regex(pattern = "^https?://[^@?#]+$"))]
    pub endpoint: Option<String>,
    /// The region of an S3 bucket. By default it is us-east-1.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<String>,
}

impl Location {
    /// Every error starts with the path of a field.
    pub fn check(&self, path: &str) -> Result<()> {
        Address::parse(&self.url).with_context(|| format!("{path}.url"))?;
        let endpoint = self.endpoint.as_deref().map_or(Ok(()), check_endpoint);
        endpoint.with_context(|| format!("{path}.endpoint"))?;
        ensure!(
            [&self.secret_name, &self.service_account_name]
                .iter()
                .any(|name| name.as_ref().is_some_and(|name| !name.is_empty())),
            "{path}: needs a secretName or a serviceAccountName"
        );
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Backups {
    /// Where backups go unless they name another place.
    pub destination: Location,
    /// When to take one, in cron's notation and in UTC, such as "0 3 * * *".
    #[serde(skip_serializing_if = "Option::is_none")]
    pub schedule: Option<String>,
    /// How many complete scheduled backups to keep. By default none is deleted.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 10000))]
    pub keep: Option<i32>,
}

impl Backups {
    /// The last time up to `now` that the schedule names.
    pub fn last_due(&self, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
        let cron: Cron = self.schedule.as_ref()?.parse().ok()?;
        cron.find_previous_occurrence(&now.trunc_subsecs(0), true).ok()
    }

    fn check(&self) -> Result<()> {
        self.destination.check("spec.backups.destination")?;
        ensure!(self.keep.is_none_or(|keep| keep >= 1), "spec.backups.keep: must be 1 or more");
        let Some(schedule) = &self.schedule else { return Ok(()) };
        let next =
            schedule.parse().and_then(|cron: Cron| cron.find_next_occurrence(&Utc::now(), true));
        next.map(drop).map_err(|error| {
            anyhow!("spec.backups.schedule: '{schedule}' is no schedule like '0 3 * * *': {error}")
        })
    }
}

impl Spec {
    pub fn check_backups(&self) -> Result<()> {
        self.backups.iter().try_for_each(Backups::check)?;
        self.restore.iter().try_for_each(|source| source.check("spec.restore"))
    }
}

/// What has become of spec.restore.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct RestoreStatus {
    /// Skipped if the cluster was not new, and Abandoned if spec.restore was removed before the end.
    pub phase: RestorePhase,
    /// What it reads.
    pub url: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum RestorePhase {
    Unfinished,
    Completed,
    Skipped,
    Abandoned,
}

impl super::Status {
    pub fn awaits_restore(&self) -> bool {
        self.restore.as_ref().is_some_and(|restore| restore.phase == RestorePhase::Unfinished)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_time_that_was_due_is_the_same_all_day() {
        let yaml = "{destination: {url: 's3://b', secretName: s}, schedule: '30 3 * * *'}";
        let backups: Backups = serde_saphyr::from_str(yaml).unwrap();
        let due = |now: &str| backups.last_due(now.parse().unwrap()).unwrap().to_rfc3339();
        assert_eq!(due("2030-01-02T03:29:59.9Z"), "2030-01-01T03:30:00+00:00");
        assert_eq!(due("2030-01-02T03:30:00.5Z"), "2030-01-02T03:30:00+00:00");
        assert_eq!(due("2030-01-02T23:00:07.5Z"), "2030-01-02T03:30:00+00:00");
    }
}

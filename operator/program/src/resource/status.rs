//! The status: what the user reads, and what the operator has to remember.

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, Time};
use k8s_openapi::jiff::Timestamp;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use slotwise_planner::{Phase, Progress, Record, Risk, Verdict};

use super::{RestoreStatus, Spec};

/// What the operator last saw.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// The generation of the spec that this status answers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// Creating, Restoring, Ready, Updating, Scaling, Recovering, Paused, Hibernated, or Blocked when the operator needs the user to act.
    #[serde(default)]
    pub phase: String,
    /// What the operator is doing or waiting for.
    #[serde(default)]
    pub message: String,
    /// Ready, Progressing, Degraded and AtRisk.
    #[serde(default)]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
    /// The number of shards that have slots.
    #[serde(default)]
    pub shards: i32,
    /// It is there while the number of shards is changing.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub moves: Option<Moves>,
    /// What has become of spec.restore.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restore: Option<RestoreStatus>,
    /// The time up to which the schedule of backups has been carried out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scheduled_until: Option<String>,
    /// A label selector for the primaries.
    #[serde(default)]
    pub selector: String,
    /// The last spec that passed validation. It stays in force while a later one is refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub accepted_spec: Option<Spec>,
    /// What the operator cannot observe, such as that the cluster has been formed. Do not edit it.
    #[serde(default)]
    #[schemars(schema_with = "any_object")]
    pub record: Record,
}

/// How far the slot moves have got.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Moves {
    /// The slots that have reached their new shard.
    pub slots_moved: i64,
    /// The slots that have not.
    pub slots_left: i64,
    /// An estimate of the data that has been copied.
    pub bytes_moved: i64,
    /// An estimate of the data that has not.
    pub bytes_left: i64,
}

impl From<Progress> for Moves {
    fn from(progress: Progress) -> Moves {
        Moves {
            slots_moved: progress.slots_moved as i64,
            slots_left: progress.slots_left as i64,
            bytes_moved: progress.bytes_moved as i64,
            bytes_left: progress.bytes_left as i64,
        }
    }
}

pub fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

impl Status {
    pub fn is_ready(&self) -> bool {
        self.holds("Ready")
    }

    pub fn holds(&self, name: &str) -> bool {
        self.conditions
            .iter()
            .any(|condition| condition.type_ == name && condition.status == "True")
    }

    /// Whether this verdict differs from the one shown in more than its details.
    pub fn is_changed_by(&self, verdict: &Verdict) -> bool {
        // Figures of memory change with every write.
        let is_same_shortage = verdict.reason == "WouldNotFit"
            && self.conditions.iter().any(|condition| condition.reason == verdict.reason);
        let is_new_wait = verdict.reason == "AwaitingCopy"
            && self.conditions.iter().all(|condition| condition.reason != verdict.reason);
        self.phase != format!("{:?}", verdict.phase)
            || is_new_wait
            || verdict.phase == Phase::Blocked
                && self.message != verdict.message
                && !is_same_shortage
    }

    /// Showing the same verdict again changes nothing.
    pub fn show(&mut self, verdict: &Verdict, generation: Option<i64>) {
        self.observed_generation = generation;
        self.phase = format!("{:?}", verdict.phase);
        self.message.clone_from(&verdict.message);
        self.shards = self.record.shards.values().filter(|slots| !slots.is_empty()).count() as i32;

        for (name, holds) in [
            ("Ready", verdict.is_ready),
            ("Progressing", !verdict.phase.is_idle()),
            ("Degraded", matches!(verdict.phase, Phase::Recovering | Phase::Blocked)),
        ] {
            self.set_condition(name, holds, verdict.reason, verdict.message.clone());
        }
        self.conditions.iter_mut().for_each(|condition| condition.observed_generation = generation);
    }

    pub fn show_risks(&mut self, risks: &[Risk]) {
        let messages: Vec<&str> = risks.iter().map(|risk| risk.message.as_str()).collect();
        let reason = risks.first().map_or("Spread", |risk| risk.reason);
        self.set_condition("AtRisk", !risks.is_empty(), reason, messages.join("; "));
    }

    fn set_condition(&mut self, name: &str, holds: bool, reason: &str, message: String) {
        let status = if holds { "True" } else { "False" };
        let now = Timestamp::from_second(Timestamp::now().as_second()).unwrap_or_default();
        let old = self.conditions.iter_mut().find(|old| old.type_ == name);
        let unchanged = old.as_ref().filter(|old| old.status == status);
        let condition = Condition {
            type_: name.into(),
            status: status.into(),
            reason: reason.into(),
            message,
            observed_generation: self.observed_generation,
            last_transition_time: unchanged
                .map_or(Time(now), |old| old.last_transition_time.clone()),
        };
        match old {
            Some(old) => *old = condition,
            None => self.conditions.push(condition),
        }
    }
}

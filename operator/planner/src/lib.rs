//! The planner: a pure function from what is wanted, remembered and seen to what comes next.
//!
//! A platform observes a [`World`], calls [`plan`], saves the plan's [`Record`], and only then takes
//! its [`Step`]s. Every step is safe to repeat, so the operator may be killed between any two.

mod formation;
mod health;
mod membership;
mod record;
mod recovery;
mod rollout;
mod step;
mod survey;
mod view;
mod world;

use std::collections::BTreeMap;

pub use health::{Phase, Verdict};
pub use record::{MemberId, Place, Record, ShardId, Stage};
pub use step::{Command, Step};
use survey::Survey;
pub use view::{MalformedView, NodeId, Peer, View};
pub use world::{Member, Process, Report, World};

/// The part of a spec that the planner acts on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Goal {
    pub shards: u32,
    pub replicas_per_shard: u32,
    pub spare_replicas: u32,
    /// Whether a member that is stopped and started again still has its data.
    pub is_durable: bool,
    /// Whether slots whose every copy is gone may be served again, empty.
    pub reopens_lost_slots: bool,
}

impl Goal {
    pub fn members(&self) -> u32 {
        self.shards * (1 + self.replicas_per_shard) + self.spare_replicas
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    Replica,
}

#[derive(Debug)]
pub struct Plan {
    /// Must be saved before any step is taken.
    pub record: Record,
    pub steps: Vec<Step>,
    pub verdict: Verdict,
    /// The role of each member of which anything is known.
    pub roles: BTreeMap<MemberId, Role>,
}

pub fn plan(goal: &Goal, record: &Record, world: &World) -> Plan {
    let mut record = record.clone();
    if let Some(verdict) = health::twins(world) {
        return Plan { record, steps: Vec::new(), verdict, roles: BTreeMap::new() };
    }
    record.follow(goal, world);

    let survey = Survey::new(&record, world);
    let mut steps = membership::run_processes(&survey);
    let verdict = match record.stage {
        Stage::Starting | Stage::Forming => formation::form(&survey, &mut steps),
        Stage::Formed | Stage::Serving => maintain(goal, &survey, &mut steps),
    };
    let roles = survey.roles();
    if verdict.is_ready {
        record.stage = Stage::Serving;
    }
    Plan { record, steps, verdict, roles }
}

fn maintain(goal: &Goal, survey: &Survey, steps: &mut Vec<Step>) -> Verdict {
    steps.extend(membership::introduce(survey));
    steps.extend(membership::attach_replicas(survey));
    steps.extend(membership::forget_ghosts(survey));
    recovery::recover(goal, survey, steps)
        .or_else(|| health::unsettled(survey))
        .or_else(|| rollout::roll(goal, survey, steps))
        .unwrap_or_else(|| health::settled(goal, survey))
}

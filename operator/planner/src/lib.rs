//! The planner: a pure function from what is wanted, remembered and seen to what comes next.
//!
//! A platform observes a [`World`], calls [`plan`], saves the plan's [`Record`], and only then takes
//! its [`Step`]s. Every step is safe to repeat, so the operator may be killed between any two.

pub mod answers;
mod balance;
mod copies;
mod departure;
mod draft;
mod evacuation;
mod follow;
mod formation;
mod health;
mod hearsay;
mod hibernation;
mod layout;
mod leaders;
mod membership;
mod moves;
mod open_slots;
mod pause;
mod progress;
mod record;
mod recovery;
mod replicas;
mod risk;
mod rollout;
mod set_aside;
mod spread;
mod step;
mod succession;
mod survey;
mod tuning;
mod view;
mod world;

use std::collections::{BTreeMap, BTreeSet};

use draft::Draft;
pub use health::{Phase, Verdict};
pub use progress::Progress;
pub use record::{MemberId, Move, Place, Record, Scaling, SetAside, ShardId, Stage, Standing};
pub use risk::Risk;
pub use slotwise_cluster::Term;
pub use step::{Command, SlotState, Step};
use survey::Survey;
pub use view::{MalformedView, NodeId, Peer, View};
pub use world::{Export, Member, Memory, Process, Report, Volume, World};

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
    /// The seconds for which something that may mend itself is left alone.
    pub patience: u64,
    pub mode: Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Running,
    /// The cluster is watched and not touched.
    Paused,
    /// No member runs, and the volumes are kept.
    Hibernated,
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
    pub progress: Option<Progress>,
    /// They are judged only while the cluster is whole.
    pub risks: Option<Vec<Risk>>,
    /// No move starts until the planner is asked again, with the weights in these members' reports.
    pub to_weigh: BTreeSet<MemberId>,
    /// A reason and a sentence for each. Once the record is saved, no later plan repeats them.
    pub warnings: Vec<(&'static str, String)>,
}

pub fn plan(goal: &Goal, record: &Record, world: &World) -> Plan {
    let mut plan = decide(goal, record, world);
    plan.warnings = set_aside::report(&mut plan.record, world);
    plan
}

fn decide(goal: &Goal, record: &Record, world: &World) -> Plan {
    let mut draft = Draft::new(goal, record, world);
    let verdict = match (goal.mode, health::twins(world)) {
        (Mode::Paused, twins) => pause::watch(record, world, twins),
        (_, Some(twins)) => twins,
        (Mode::Hibernated, None) => hibernation::put_to_sleep(record, world, &mut draft),
        (Mode::Running, None) => match hibernation::wake(record, world, &mut draft) {
            Some(verdict) => verdict,
            None => {
                return run(
                    goal,
                    Record { first_to_wake: BTreeSet::new(), ..record.clone() },
                    world,
                );
            }
        },
    };
    draft.finish(verdict, BTreeMap::new(), None)
}

fn run(goal: &Goal, mut record: Record, world: &World) -> Plan {
    layout::begin(goal, &mut record, world);
    let is_covered = follow::follow(&mut record, world);
    if is_covered && record.stage == Stage::Serving {
        layout::reshape(goal, &mut record, world);
    }

    let survey = Survey::new(&record, world, is_covered);
    let mut draft = Draft::new(goal, &record, world);
    draft.steps = membership::run_processes(&survey);
    draft.steps.extend(tuning::configure(&survey));
    let verdict = match record.stage {
        Stage::Starting | Stage::Forming => {
            departure::see_off(&survey, &mut draft);
            formation::form(&survey, &mut draft.steps)
        }
        Stage::Formed | Stage::Serving => {
            repair(goal, &survey, &mut draft).unwrap_or_else(|| change(goal, &survey, &mut draft))
        }
    };
    let scaling = draft.record.scaling.as_ref().or(record.scaling.as_ref());
    let progress = scaling.map(|scaling| Progress::of(scaling, world));
    let risks = verdict.is_ready.then(|| risk::assess(&survey));
    Plan { risks, ..draft.finish(verdict, survey.roles(), progress) }
}

/// Gives `None` if the cluster is whole.
fn repair(goal: &Goal, survey: &Survey, draft: &mut Draft) -> Option<Verdict> {
    draft.steps.extend(membership::introduce(survey));
    draft.steps.extend(membership::attach_replicas(survey));
    draft.steps.extend(membership::forget_ghosts(survey));
    draft.steps.extend(copies::forget_lost(goal, survey));
    replicas::lend_to_orphans(goal, survey, draft);
    moves::cancel_exposed(survey, draft);
    departure::give_up_on_stranded(survey, draft);
    succession::succeed_stopped(goal, survey, draft)
        .or_else(|| recovery::recover(goal, survey, draft))
        .or_else(|| copies::explain_wait(survey))
        .or_else(|| open_slots::close(survey, draft))
        .or_else(|| evacuation::evacuate(survey, draft))
        .or_else(|| health::unsettled(survey))
}

/// Takes a whole cluster towards the goal, by one kind of change at a time.
fn change(goal: &Goal, survey: &Survey, draft: &mut Draft) -> Verdict {
    draft.record.stage = Stage::Serving;
    if let Some(verdict) = departure::see_off(survey, draft).or_else(|| tuning::pending(survey)) {
        return verdict;
    }
    // Members are updated before slots move, because the update may bring the memory for them.
    let is_calm = survey.world.exports().next().is_none();
    let mut prepare = || {
        replicas::even_out(survey, draft).or_else(|| rollout::roll(goal, survey, &mut draft.steps))
    };
    match is_calm.then(&mut prepare).flatten() {
        Some(verdict) if verdict.phase != Phase::Blocked => verdict,
        blocked => moves::advance(survey, draft).or(blocked).unwrap_or_else(|| {
            let verdict = health::settled(goal, survey);
            let is_quiet = is_calm && verdict.phase == Phase::Ready;
            is_quiet.then(|| spread::spread(survey, draft)).flatten().unwrap_or(verdict)
        }),
    }
}

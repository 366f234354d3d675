//! One seed: a cluster is formed and filled, struck with edits and faults, and left to converge.
//!
//! No fault destroys the last copy of a slot, or stops a primary whose only successor lacks whole
//! slots. So any loss is the planner's.

use std::collections::BTreeSet;

use slotwise_cluster::Millis;
use slotwise_planner::{Goal, Mode, Phase, Record, Verdict, plan};
use slotwise_slot::{Slot, SlotSet};

use crate::mover::owned;
use crate::platform::{NODE_TIMEOUT, Platform};

const STRIKES: usize = 8;
const TIME_TO_CONVERGE: Millis = 180_000;

/// The reasons of the steps and verdicts that a run went through.
pub type Tally = BTreeSet<&'static str>;

pub struct Storm {
    seed: u64,
    platform: Platform,
    goal: Goal,
    record: Record,
    tally: Tally,
    is_verbose: bool,
    is_hasty: bool,
}

impl Storm {
    pub fn new(seed: u64) -> Storm {
        let is_durable = !seed.is_multiple_of(3);
        let mut platform = Platform::new(seed, is_durable);
        platform.sim.conditions.latency = 0..=[1, 5, 20][platform.random.index(3)];
        platform.sim.conditions.full_sync = 10..=[50, 1000][platform.random.index(2)];
        let goal = Goal {
            shards: 1 + platform.random.below(4) as u32,
            replicas_per_shard: platform.random.below(3) as u32,
            spare_replicas: 0,
            is_durable,
            // Nothing is ever lost, so to reopen slots would be a mistake that must be free to show.
            reopens_lost_slots: true,
            patience: NODE_TIMEOUT / 1000,
            mode: Mode::Running,
        };
        let (record, tally) = Default::default();
        Storm { seed, platform, goal, record, tally, is_verbose: false, is_hasty: false }
    }

    pub fn verbose(self, is_verbose: bool) -> Storm {
        Storm { is_verbose, ..self }
    }

    /// A deliberate bug: the members of a shard are deleted as soon as it begins to drain.
    pub fn hasty(self) -> Storm {
        Storm { is_hasty: true, ..self }
    }

    pub fn run(self) -> Tally {
        self.run_timed().0
    }

    pub fn run_timed(mut self) -> (Tally, Millis) {
        self.converge();
        self.platform.fill();
        self.edit();
        for _ in 0..STRIKES {
            for _ in 0..self.platform.random.below(12) {
                self.pass();
            }
            // So that faults come at any moment of a move, and not only just after a pass.
            let delay = self.platform.random.below(100);
            self.platform.run_for(delay);
            self.strike();
        }
        self.converge();
        self.check_outcome();
        if self.platform.mover.has_failed {
            self.tally.insert("MoveFailed");
        }
        if self.platform.mover.has_dropped_leftovers {
            self.tally.insert("LeftoversDropped");
        }
        (self.tally, self.platform.sim.now())
    }

    fn note(&self, what: impl FnOnce() -> String) {
        if self.is_verbose {
            println!("{:>6} {}", self.platform.sim.now(), what());
        }
    }

    /// The operator may be killed before it saves the record, or after any step.
    fn pass(&mut self) -> Verdict {
        let world = self.platform.observe();
        let plan = plan(&self.goal, &self.record, &world);
        self.note(|| format!("{}: {:?}", plan.verdict.message, plan.steps));
        let is_killed = self.platform.one_in(8);
        let reach =
            if is_killed { self.platform.random.index(plan.steps.len() + 2) } else { usize::MAX };
        if reach > 0 {
            if plan.record != self.record {
                self.note(|| format!("{:?}", plan.record));
            }
            self.record = plan.record;
            for step in plan.steps.iter().take(reach - 1) {
                self.tally.extend(step.news("demo").map(|(reason, _)| reason));
                self.platform.take(step);
            }
        }
        for (&member, place) in &self.record.members {
            if self.is_hasty && self.record.draining.contains(&place.shard) {
                self.platform.destroy(member);
            }
        }
        self.tally.insert(plan.verdict.reason);
        let pause = 100 + self.platform.random.below(if is_killed { 1000 } else { 400 });
        self.platform.run_for(pause);
        plan.verdict
    }

    fn edit(&mut self) {
        let (goal, random) = (&mut self.goal, &mut self.platform.random);
        match random.below(6) {
            0 => goal.replicas_per_shard = random.below(3) as u32,
            1 => {
                (goal.replicas_per_shard, goal.spare_replicas) =
                    (random.below(2) as u32, random.below(3) as u32)
            }
            _ => goal.shards = 1 + random.below(5) as u32,
        }
        self.note(|| format!("EDIT {:?}", self.goal));
    }

    fn strike(&mut self) {
        let platform = &mut self.platform;
        let running = platform.running();
        let Some(&(member, node)) = running.get(platform.random.index(running.len())) else {
            return;
        };
        let is_spare = platform.has_spare_copy(node);
        let may_stop = is_spare || self.goal.is_durable;
        let fault = match platform.random.below(12) {
            0..=3 => return self.edit(),
            4 | 5 if self.goal.is_durable && may_stop => {
                platform.crash(member);
                "crash"
            }
            6 | 7 if may_stop => {
                platform.delete_pod(member);
                "deletion"
            }
            4..=9 if is_spare => {
                platform.destroy(member);
                "loss"
            }
            10 => {
                platform.full_until = platform.sim.now() + platform.random.below(4 * NODE_TIMEOUT);
                "full hosts"
            }
            11 if running.len() <= 6 => {
                platform.outdate_pods();
                "new image"
            }
            _ => return,
        };
        self.note(|| format!("FAULT {fault} of {member:?}"));
    }

    fn converge(&mut self) {
        let deadline = self.platform.sim.now() + TIME_TO_CONVERGE;
        loop {
            let verdict = self.pass();
            let is_done = verdict.phase == Phase::Ready || verdict.reason == "UpdateWouldLoseData";
            if is_done && self.record.members.values().all(|place| place.stays()) {
                return;
            }
            assert!(
                self.platform.sim.now() < deadline,
                "seed {} does not converge: {}\n{}",
                self.seed,
                verdict.message,
                if self.is_verbose { self.platform.sim.describe() } else { String::new() },
            );
        }
    }

    /// Judges by the nodes themselves, and not by what the planner makes of them.
    fn check_outcome(&self) {
        let (sim, goal, running) = (&self.platform.sim, self.goal, self.platform.running());
        let check = |holds: bool, what: &str| assert!(holds, "seed {}: {what}", self.seed);
        let members = goal.members() as usize;
        check(
            running.len() == members && self.platform.machines() == members,
            "a wrong number of members",
        );
        check(
            running.iter().all(|&(_, node)| {
                sim.view(node).members().iter().filter(|known| known.handshake.is_none()).count()
                    == members
            }),
            "a ghost remains",
        );

        let owners: Vec<_> = sim.running().filter(|&node| sim.view(node).is_voter()).collect();
        check(owners.len() == goal.shards as usize, "a wrong number of shards");
        let mut served = SlotSet::new();
        for &owner in &owners {
            let (slots, replicas) = (owned(sim, owner), sim.replicas_of(owner).len());
            served = served.union(&slots.intersection(&sim.contents(owner).visible));
            let is_fair = |count: usize, total: usize| {
                (total / owners.len()..=total.div_ceil(owners.len())).contains(&count)
            };
            check(is_fair(slots.len(), Slot::COUNT), "the slots are uneven");
            check(is_fair(1 + replicas, members), "the replicas are uneven");
        }
        check(served.len() == Slot::COUNT, "an owner lacks the keys of its slots");
    }
}

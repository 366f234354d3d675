//! A filled cluster under an operator that is never killed, for tests that tell one story.

use slotwise_cluster::Millis;
use slotwise_planner::{Goal, MemberId, Mode, Phase, Record, Step, Verdict, plan};
use slotwise_slot::{Slot, SlotSet};

use crate::mover::owned;
use crate::platform::{NODE_TIMEOUT, Platform};

pub struct Operated {
    pub platform: Platform,
    pub goal: Goal,
    record: Record,
    pub taken: Vec<Step>,
}

impl Operated {
    pub fn filled(seed: u64, shards: u32, is_durable: bool) -> Operated {
        let goal = Goal {
            shards,
            replicas_per_shard: 1 + seed as u32 % 2,
            spare_replicas: 0,
            is_durable,
            reopens_lost_slots: true,
            patience: NODE_TIMEOUT / 1000,
            mode: Mode::Running,
        };
        let platform = Platform::new(seed, is_durable);
        let mut cluster = Operated { platform, goal, record: Record::default(), taken: Vec::new() };
        cluster.run_until(Phase::Ready);
        cluster.platform.fill();
        cluster.taken.clear();
        cluster
    }

    /// No time goes by after the steps.
    pub fn act(&mut self) -> Verdict {
        let plan = plan(&self.goal, &self.record, &self.platform.observe());
        self.record = plan.record;
        plan.steps.iter().for_each(|step| self.platform.take(step));
        self.taken.extend(plan.steps);
        plan.verdict
    }

    pub fn pass(&mut self) -> Phase {
        let phase = self.act().phase;
        self.platform.run_for(250);
        phase
    }

    #[track_caller]
    pub fn run_until(&mut self, phase: Phase) {
        assert!((0..400).any(|_| self.pass() == phase), "{}", self.platform.sim.describe());
    }

    pub fn run_for(&mut self, span: Millis) {
        (0..span / 250).for_each(|_| _ = self.pass());
    }

    pub fn primaries(&self) -> Vec<MemberId> {
        let running = self.platform.running().into_iter();
        running
            .filter(|&(_, node)| self.platform.sim.takes_writes(node))
            .map(|(id, _)| id)
            .collect()
    }

    #[track_caller]
    pub fn assert_serves_every_key(&self) {
        let sim = &self.platform.sim;
        let served: Vec<SlotSet> = (sim.running().filter(|&node| sim.takes_writes(node)))
            .map(|node| owned(sim, node).intersection(&sim.contents(node).visible))
            .collect();
        let all = served.iter().fold(SlotSet::new(), |all, slots| all.union(slots));
        let counts = (all.len(), served.iter().map(SlotSet::len).sum());
        assert_eq!(counts, (Slot::COUNT, Slot::COUNT), "{}", sim.describe());
    }
}

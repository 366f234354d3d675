//! A plan while the decisions add to it.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Command, Goal, MemberId, Plan, Progress, Record, Role, Step, Verdict, World};

pub(crate) struct Draft {
    pub record: Record,
    pub steps: Vec<Step>,
    pub to_weigh: BTreeSet<MemberId>,
    earlier_waits: BTreeMap<String, u64>,
    now: u64,
    patience: u64,
}

impl Draft {
    pub fn new(goal: &Goal, record: &Record, world: &World) -> Draft {
        let mut record = record.clone();
        Draft {
            earlier_waits: std::mem::take(&mut record.waits),
            record,
            steps: Vec::new(),
            to_weigh: BTreeSet::new(),
            now: world.now,
            patience: goal.patience,
        }
    }

    pub fn tell(&mut self, member: MemberId, command: Command) {
        self.steps.push(Step::Tell(member, command));
    }

    /// Whether every plan has asked about this trouble for more than `rounds` times the patience.
    pub fn has_outlasted(&mut self, trouble: String, rounds: u64) -> bool {
        self.has_lasted(trouble, rounds * self.patience)
    }

    pub fn has_lasted(&mut self, trouble: String, seconds: u64) -> bool {
        let since = self.earlier_waits.get(&trouble).map_or(self.now, |&since| since.min(self.now));
        self.record.waits.insert(trouble, since);
        self.now - since > seconds
    }

    pub fn finish(
        self,
        verdict: Verdict,
        roles: BTreeMap<MemberId, Role>,
        progress: Option<Progress>,
    ) -> Plan {
        let Draft { record, steps, to_weigh, .. } = self;
        Plan {
            record,
            steps,
            verdict,
            roles,
            progress,
            risks: None,
            to_weigh,
            warnings: Vec::new(),
        }
    }
}

//! Tells whether a cluster that was ready still is, by asking its members and not its platform.

use std::collections::BTreeSet;

use slotwise_planner::{Goal, Phase, Plan};

use super::{Sighting, Sightings, observe};
use crate::tuning::Tuning;

/// What a pass saw and concluded. It may be stale, so nothing is ever done on the strength of it.
pub struct Rest {
    plan: Plan,
    name: String,
    goal: Goal,
    sightings: Sightings,
}

impl Rest {
    pub(super) fn after(
        plan: Plan,
        name: String,
        goal: Goal,
        sightings: Sightings,
    ) -> Option<Rest> {
        let is_at_rest = plan.verdict.phase == Phase::Ready && plan.steps.is_empty();
        is_at_rest.then_some(Rest { plan, name, goal, sightings })
    }

    pub fn depends_on(&self, secret: &str) -> bool {
        self.sightings.secrets.iter().any(|name| name == secret)
    }

    /// Whether another pass would do nothing, given that the platform's objects are as they were.
    pub async fn goes_on(&self, cordoned_hosts: &BTreeSet<String>) -> bool {
        let Rest { plan: before, name, goal, sightings } = self;
        let has_same_cordon = |seen: &Sighting| {
            seen.is_cordoned == seen.host.as_ref().is_some_and(|host| cordoned_hosts.contains(host))
        };
        if !sightings.members.values().all(has_same_cordon) {
            return false;
        }
        let Ok(tuning) = Tuning::new(&sightings.flags, &before.record.tuned) else { return false };
        let (world, _) = observe(name, sightings.clone(), &tuning).await;
        let now = slotwise_planner::plan(goal, &before.record, &world);
        now.steps.is_empty()
            && (&now.record, &now.verdict) == (&before.record, &before.verdict)
            && (&now.roles, &now.risks) == (&before.roles, &before.risks)
    }
}

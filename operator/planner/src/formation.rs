//! Hands out epochs and slots to a new cluster. Its members meet only once that is on record.

use std::collections::BTreeMap;

use crate::survey::{Live, Survey};
use crate::{Command, Phase, Step, Verdict, health};

pub(crate) fn form(survey: &Survey, steps: &mut Vec<Step>) -> Verdict {
    // Until every member has answered, one of them may yet turn out to hold data.
    if let Some(verdict) = health::missing_member(survey) {
        return verdict;
    }
    for live in
        survey.live.iter().filter(|live| live.node.config_epoch == 0 && live.report.view.is_alone())
    {
        steps.push(Step::Tell(live.member, Command::SetConfigEpoch(u64::from(live.member.0) + 1)));
    }

    let host = |live: &Live| survey.world.members[&live.member].host.as_deref();
    let mut primaries_on = BTreeMap::new();
    for (&shard, slots) in &survey.record.shards {
        let least_crowded =
            || survey.in_shard(shard).min_by_key(|live| primaries_on.get(&host(live)).copied());
        let Some(founder) = survey.owner(shard).or_else(least_crowded) else { continue };
        *primaries_on.entry(host(&founder)).or_insert(0) += 1;
        if !founder.node.has_slots() {
            steps.push(Step::Tell(founder.member, Command::AddSlots(slots.clone())));
        }
    }
    Verdict::unready(Phase::Creating, "AssigningSlots", "assigning the slots".into())
}

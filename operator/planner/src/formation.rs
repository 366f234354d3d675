//! Hands out epochs and slots to a new cluster. Its members meet only once that is on record.

use crate::survey::Survey;
use crate::{Command, Phase, Step, Verdict, health, leaders};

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

    let candidates = |&shard| match survey.owner(shard) {
        Some(owner) => (shard, vec![owner]),
        None => (shard, survey.in_shard(shard).collect()),
    };
    let shards = &survey.record.shards;
    for (shard, founder) in leaders::spread(survey, &shards.keys().map(candidates).collect()) {
        if !founder.node.has_slots() {
            steps.push(Step::Tell(founder.member, Command::AddSlots(shards[&shard].clone())));
        }
    }
    Verdict::unready(Phase::Creating, "AssigningSlots", "assigning the slots".into())
}

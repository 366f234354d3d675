//! Fails over a primary that has stopped and may yet return, where too few are left to vote.
//!
//! Nothing fences a primary that has been replaced without a vote, so it takes two witnesses: the
//! platform says that it does not run, and no member can reach it. The operator's own failure to reach
//! it counts for nothing.

use crate::draft::Draft;
use crate::recovery::can_be_elected;
use crate::survey::{Live, Survey};
use crate::{Command, Phase, ShardId, Stage, Standing, Verdict, Volume};

/// One shard in a plan, because its new primary may give the others their majority back.
pub(crate) fn succeed_stopped(survey: &Survey, draft: &mut Draft) -> Option<Verdict> {
    if survey.is_covered || survey.record.stage != Stage::Serving {
        return None;
    }
    // A primary that is only restarting is worth waiting for: it has every write.
    let overdue: Vec<Live> = (survey.record.shards.keys())
        .filter_map(|&shard| heir(survey, shard))
        .filter(|heir| draft.has_outlasted(format!("stopped/{}", heir.shard), 1))
        .collect();
    let heir = overdue.into_iter().find(|&heir| may_take_over(survey, heir))?;
    draft.tell(heir.member, Command::Takeover);
    let message = format!(
        "the primary of shard {} has stopped and no election can be won, so {} is promoted",
        heir.shard,
        survey.name(heir.member)
    );
    Some(Verdict::unready(Phase::Recovering, "TakingOver", message))
}

/// The freshest replica of a shard whose primary has stopped.
fn heir<'a>(survey: &Survey<'a>, shard: ShardId) -> Option<Live<'a>> {
    let world = survey.world;
    // A silent member may have the freshest copy, or may have taken over unseen.
    let is_accounted_for = |member| world.report(member).is_some() || world.has_stopped(member);
    if survey.owners().any(|owner| owner.shard == shard)
        || !survey.record.members_of(shard).all(is_accounted_for)
    {
        return None;
    }
    let is_fit = |live: &Live| {
        let primary = live.node.primary.as_ref().and_then(|id| survey.member_with(id));
        primary.is_some_and(|primary| {
            // One that has restarted since may lack writes that the primary's volume still has.
            let is_current =
                live.report.has_followed || world.volumes.get(&primary) != Some(&Volume::Kept);
            world.has_stopped(primary) && is_current
        }) && survey.record.members[&live.member].standing == Standing::Settled
            && (live.report.offset > 0 || live.report.keys > 0)
    };
    survey.in_shard(shard).filter(is_fit).max_by_key(|live| (live.report.offset, live.report.keys))
}

fn may_take_over(survey: &Survey, heir: Live) -> bool {
    let Some(primary) = heir.node.primary.as_ref().and_then(|id| heir.report.view.get(id)) else {
        return false;
    };
    let is_out_of_reach = survey.peers().all(|peer| peer.id != primary.id || peer.is_unreachable);
    // A takeover's epoch beats every other, so it must not claim slots that are changing hands.
    let has_settled_slots = primary.has_slots()
        && primary.slots() == survey.record.shards[&heir.shard]
        && survey.world.exports().all(|(_, export)| export.target != primary.id);
    is_out_of_reach && has_settled_slots && !can_be_elected(survey, heir)
}

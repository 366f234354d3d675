//! Fails over a primary that has stopped and may yet return, where too few are left to vote.
//!
//! Nothing fences a primary that has been replaced without a vote, so it takes two witnesses: the
//! platform says that it does not run, and no member can reach it. The operator's own failure to reach
//! it counts for nothing.

use crate::draft::Draft;
use crate::recovery::can_be_elected;
use crate::survey::{Live, Survey};
use crate::{Command, Goal, MemberId, Phase, ShardId, Stage, Standing, Verdict, copies};

/// One shard in a plan, because its new primary may give the others their majority back.
pub(crate) fn succeed_stopped(goal: &Goal, survey: &Survey, draft: &mut Draft) -> Option<Verdict> {
    if survey.is_covered || survey.record.stage != Stage::Serving {
        return None;
    }
    // A primary that is only restarting is worth waiting for: it has every write.
    let overdue: Vec<Live> = (survey.record.shards.keys())
        .filter_map(|&shard| heir(survey, shard))
        .filter(|&heir| may_have_more(survey, heir).is_none())
        .filter(|heir| draft.has_outlasted(format!("stopped/{}", heir.shard), 1))
        .collect();
    let heir = overdue.into_iter().find(|&heir| may_take_over(goal, survey, heir))?;
    draft.tell(heir.member, Command::Takeover);
    let message = format!(
        "the primary of shard {} has stopped and no election can be won, so {} is promoted",
        heir.shard,
        survey.name(heir.member)
    );
    Some(Verdict::unready(Phase::Recovering, "TakingOver", message))
}

/// The freshest replica of a shard whose primary has stopped.
pub(crate) fn heir<'a>(survey: &Survey<'a>, shard: ShardId) -> Option<Live<'a>> {
    if survey.owners().any(|owner| owner.shard == shard) {
        return None;
    }
    copies::freshest(survey, bereaved(survey, shard))
}

fn bereaved<'a>(survey: &Survey<'a>, shard: ShardId) -> impl Iterator<Item = Live<'a>> {
    survey.in_shard(shard).filter(|live| {
        primary_of(survey, *live).is_some_and(|primary| survey.world.has_stopped(primary))
            && survey.record.members[&live.member].standing == Standing::Settled
            && (live.report.offset > 0 || live.report.keys > 0)
    })
}

fn primary_of(survey: &Survey, replica: Live) -> Option<MemberId> {
    survey.member_with(replica.node.primary.as_ref()?)
}

/// A member that may hold a later term than the heir, and so must be waited for.
pub(crate) fn may_have_more(survey: &Survey, heir: Live) -> Option<MemberId> {
    let (world, primary) = (survey.world, primary_of(survey, heir)?);
    // Another replica may have the freshest copy, or may have taken over unseen.
    let is_unknown = |&member: &MemberId| match world.report(member) {
        Some(report) => {
            report.view.myself().primary.is_some()
                && report.term.zip(heir.report.term).is_some_and(|(theirs, ours)| theirs > ours)
        }
        None if world.has_stopped(member) => {
            world.has_volume(member) && survey.record.members[&member].node.is_some()
        }
        None => true,
    };
    // One that has restarted since, or missed a restart of the primary, lacks more than a tail.
    let has_kept_up = |live: &Live| {
        live.node.primary == heir.node.primary
            && live.report.has_followed
            && live.report.awaited.is_none()
            && live.report.term.is_none_or(|term| term >= survey.record.members[&primary].term)
    };
    let latest = copies::latest(bereaved(survey, heir.shard));
    if world.has_volume(primary) && !latest.iter().any(has_kept_up) {
        return Some(primary);
    }
    survey.record.members_of(heir.shard).filter(|&member| member != primary).find(is_unknown)
}

fn may_take_over(goal: &Goal, survey: &Survey, heir: Live) -> bool {
    let Some(primary) = heir.node.primary.as_ref().and_then(|id| heir.report.view.get(id)) else {
        return false;
    };
    let is_out_of_reach = survey.peers().all(|peer| peer.id != primary.id || peer.is_unreachable);
    // A takeover's epoch beats every other, so it must not claim slots that are changing hands.
    let has_settled_slots = primary.has_slots()
        && primary.slots() == survey.record.shards[&heir.shard]
        && survey.world.exports().all(|(_, export)| export.target != primary.id);
    // A replica cannot know that the later copy is gone, and does not stand.
    let waits_in_vain = heir.report.awaited.is_some()
        && primary_of(survey, heir).is_some_and(|member| copies::is_gone(goal, survey, member));
    // Cut off from the other primaries, it may not have heard of a later term.
    let is_in_touch = survey
        .owners()
        .all(|owner| heir.report.view.get(&owner.node.id).is_none_or(|peer| !peer.is_unreachable));
    is_out_of_reach
        && has_settled_slots
        && is_in_touch
        && (waits_in_vain || !can_be_elected(survey, heir))
}

//! Moves primaries off cordoned hosts, so that a drain finds only replicas there.

use crate::draft::Draft;
use crate::survey::{Live, Survey};
use crate::{Command, Phase, Stage, Verdict};

/// It does not wait for a whole cluster, because during a drain there seldom is one. One handover in
/// a plan, because elections that run together collide.
pub(crate) fn evacuate(survey: &Survey, draft: &mut Draft) -> Option<Verdict> {
    let is_steady = survey.is_covered && survey.record.stage == Stage::Serving;
    if !is_steady || survey.world.exports().next().is_some() {
        return None;
    }
    let member = |live: &Live| &survey.world.members[&live.member];
    // A rollout would have an outdated heir hand the shard straight back.
    let is_fit = |heir: &Live| {
        heir.report.is_synced
            && heir.report.is_serving
            && !member(heir).is_cordoned
            && !member(heir).is_outdated
    };
    let crowd = |heir: &Live| {
        survey.owners().filter(|owner| member(owner).host == member(heir).host).count()
    };
    let (owner, heir) =
        survey.owners().filter(|owner| member(owner).is_cordoned).find_map(|owner| {
            Some((owner, survey.replicas_of(&owner.node.id).filter(is_fit).min_by_key(crowd)?))
        })?;
    draft.tell(heir.member, Command::Failover);
    let (owner, heir) = (survey.name(owner.member), survey.name(heir.member));
    let message = format!("the host of {owner} is cordoned, so it hands over to {heir}");
    Some(Verdict::unready(Phase::Updating, "Evacuating", message))
}

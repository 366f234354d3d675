//! Sees off leaving members: all forget one, then it is stopped, and then its volume is deleted.

use crate::draft::Draft;
use crate::survey::Survey;
use crate::{Command, Phase, Process, Stage, Standing, Step, Verdict, Volume, copies};

/// Seconds. It is longer than any platform lets a member take over stopping.
const LONGEST_STOP: u64 = 180;

/// A member on a dead host stays stopping for as long as the host is away, and one whose volume is
/// on a drained host cannot start. It leaves, so that a new one takes its place, but only while others
/// serve every slot, which a primary that waits for its copy does not.
pub(crate) fn give_up_on_stranded(survey: &Survey, draft: &mut Draft) {
    for (member, place) in survey.record.staying() {
        let Some(seen) = survey.world.members.get(&member) else { continue };
        // Successors that strand in turn are given up slowly, since each takes a volume.
        let is_urgent = seen.is_stranded && place.standing == Standing::Settled;
        let trouble = format!("stopping/{}", member.0);
        if (seen.is_stranded || matches!(seen.process, Process::Stopping))
            && survey.record.stage == Stage::Serving
            && match is_urgent {
                true => draft.has_outlasted(trouble, 1),
                false => draft.has_lasted(trouble, LONGEST_STOP),
            }
            && survey.is_covered
            && !copies::is_waiting(survey, place.shard)
            && !place.node.as_ref().is_some_and(|node| survey.is_claimant(node))
        {
            draft.record.set_standing(member, Standing::Leaving);
        }
    }
}

/// Needs a cluster that is whole without them, or one that has never had slots. Gives a verdict
/// while one is being forgotten, since until then it could be handed a shard.
pub(crate) fn see_off(survey: &Survey, draft: &mut Draft) -> Option<Verdict> {
    let mut verdict = None;
    for (&member, place) in survey.record.members.iter().filter(|(_, place)| !place.stays()) {
        if let Some(node) = place.node.as_ref().filter(|node| survey.is_remembered(node)) {
            // It may be about to own slots, and then it is called back.
            if !survey.world.exports().any(|(_, export)| export.target == *node) {
                let knowing =
                    survey.live.iter().filter(|live| live.report.view.get(node).is_some());
                knowing.for_each(|live| draft.tell(live.member, Command::Forget(node.clone())));
                let message = format!("the members are forgetting {}", survey.name(member));
                verdict = Some(Verdict::unready(Phase::Scaling, "Forgetting", message));
            }
            continue;
        }
        let process = survey.world.members.get(&member).map(|member| &member.process);
        match (process, survey.world.volumes.get(&member)) {
            (Some(Process::Stopping | Process::Ended), _) | (None, Some(Volume::Deleting)) => {}
            (Some(_), _) => draft.steps.push(Step::Stop(member)),
            (None, Some(Volume::Kept)) => draft.steps.push(Step::DeleteVolume(member)),
            (None, None) => _ = draft.record.members.remove(&member),
        }
    }
    verdict
}

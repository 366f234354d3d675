//! Moves replicas between shards: to a primary that has none, and back until the shards are even.

use std::cmp::Reverse;

use crate::draft::Draft;
use crate::survey::{Live, Survey};
use crate::{Command, Goal, Peer, Phase, Stage, Standing, Verdict};

/// One loan in a plan, so that no shard gives away more than it can spare.
pub(crate) fn lend_to_orphans(goal: &Goal, survey: &Survey, draft: &mut Draft) {
    if !survey.is_covered || survey.record.stage != Stage::Serving {
        return;
    }
    let is_orphan = |owner: &Live| {
        let is_due_one = goal.replicas_per_shard > 0 || !survey.all_answer_in(owner.shard);
        // A primary that waits for a member's copy feeds nobody.
        is_due_one && survey.in_shard(owner.shard).count() == 1 && owner.report.awaited.is_none()
    };
    // A replica that is only restarting is back sooner than another could copy the data.
    let orphans: Vec<Live> = (survey.owners().filter(is_orphan))
        .filter(|owner| draft.has_outlasted(format!("orphan/{}", owner.shard), 1))
        .collect();
    let loan = orphans.into_iter().find_map(|orphan| {
        let spare = survey.owners().flat_map(|owner| {
            let replicas: Vec<Live> = synced_replicas(survey, owner).collect();
            let count = replicas.len();
            replicas.into_iter().filter(move |_| count > 1).map(move |replica| (replica, count))
        });
        let knows_orphan = |(replica, _): &(Live, usize)| {
            replica.report.view.get(&orphan.node.id).is_some_and(Peer::has_slots)
        };
        let best = spare.filter(knows_orphan).min_by_key(|&(replica, count)| {
            (survey.world.nearness(replica.member, orphan.member), Reverse(count))
        });
        best.map(|(replica, _)| (replica, orphan))
    });
    if let Some((replica, orphan)) = loan {
        transfer(replica, orphan, draft);
    }
}

/// Needs a whole cluster. Gives `None` if the shards' sizes are within one of each other.
pub(crate) fn even_out(survey: &Survey, draft: &mut Draft) -> Option<Verdict> {
    let sizes = survey.record.sizes();
    let (&smallest, least) = sizes.iter().min_by_key(|&(_, size)| size)?;
    let (&largest, _) =
        sizes.iter().max_by_key(|&(_, size)| size).filter(|(_, most)| *most - least > 1)?;
    let (giver, taker) = survey.leader(largest).zip(survey.leader(smallest))?;
    let nearness = |replica: &Live, shard| {
        let others = survey.in_shard(shard).filter(|other| other.member != replica.member);
        others.map(|other| survey.world.nearness(replica.member, other.member)).max()
    };
    let replica = synced_replicas(survey, giver)
        .min_by_key(|replica| (nearness(replica, smallest), Reverse(nearness(replica, largest))))?;
    transfer(replica, taker, draft);
    let message =
        format!("moving {} from shard {largest} to shard {smallest}", survey.name(replica.member));
    Some(Verdict::unready(Phase::Scaling, "MovingReplica", message))
}

fn synced_replicas<'a>(survey: &Survey<'a>, primary: Live<'a>) -> impl Iterator<Item = Live<'a>> {
    survey.replicas_of(&primary.node.id).filter(|replica| replica.report.is_synced)
}

/// Until it has synced, its keys are another shard's. The record says so, lest it be taken for an heir.
fn transfer(replica: Live, primary: Live, draft: &mut Draft) {
    draft.record.set_standing(replica.member, Standing::Joining);
    draft.tell(replica.member, Command::Replicate(primary.node.id.clone()));
}

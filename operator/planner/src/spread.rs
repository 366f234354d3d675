//! Spreads the primaries over zones and hosts again, by handovers, after failovers have gathered them.

use std::collections::{BTreeMap, BTreeSet};

use crate::draft::Draft;
use crate::survey::{Live, Survey};
use crate::{Command, Member, Phase, Verdict};

/// How many times the patience the cluster must have been ready, so that hosts that are being
/// restarted in turn are not chased.
const QUIET_ROUNDS: u64 = 20;
const WAIT: &str = "spread";

/// Needs a cluster that is ready. Gives `None` unless it starts a handover.
pub(crate) fn spread(survey: &Survey, draft: &mut Draft) -> Option<Verdict> {
    let place = |live: Live| &survey.world.members[&live.member];
    let mut handovers: Vec<(Live, Live)> = (survey.owners())
        .flat_map(|owner| survey.replicas_of(&owner.node.id).map(move |heir| (owner, heir)))
        .filter(|&(_, heir)| !place(heir).is_cordoned)
        .collect();
    let heir = next_heir(survey, &handovers, |member| member.zone.as_deref()).or_else(|| {
        // Hosts are evened out within each zone, lest the two aims undo each other.
        handovers.retain(|&(owner, heir)| place(owner).zone == place(heir).zone);
        next_heir(survey, &handovers, |member| member.host.as_deref())
    })?;
    if !draft.has_outlasted(WAIT.into(), QUIET_ROUNDS) {
        return None;
    }
    // A handover pauses writes, so one that fails is not tried again at once.
    draft.record.waits.remove(WAIT);
    draft.tell(heir.member, Command::Failover);
    let message = format!("handing over to {} to spread the primaries", survey.name(heir.member));
    Some(Verdict::unready(Phase::Updating, "Spreading", message))
}

/// Finds the shortest chain of handovers from a crowded domain to one with at least two primaries
/// fewer, and gives its last. That one crowds no domain, and leaves a shorter chain.
fn next_heir<'a>(
    survey: &Survey<'a>,
    handovers: &[(Live<'a>, Live<'a>)],
    domain: fn(&Member) -> Option<&str>,
) -> Option<Live<'a>> {
    let domain = |live: Live| domain(&survey.world.members[&live.member]);
    let mut counts = BTreeMap::new();
    survey.owners().filter_map(domain).for_each(|name| *counts.entry(name).or_insert(0) += 1);
    let count = |name: &str| counts.get(name).copied().unwrap_or(0);
    let hops: Vec<_> = (handovers.iter())
        .filter_map(|&(owner, heir)| Some((domain(owner)?, domain(heir)?, heir)))
        .collect();

    for level in counts.values().copied().collect::<BTreeSet<usize>>().into_iter().rev() {
        let mut reached: BTreeSet<&str> =
            counts.keys().copied().filter(|name| count(name) >= level).collect();
        loop {
            let leads_on = |(from, to, _): &&(&str, &str, Live)| {
                reached.contains(from) && !reached.contains(to)
            };
            let onward: Vec<_> = hops.iter().filter(leads_on).collect();
            match onward.iter().min_by_key(|(_, to, _)| count(to)) {
                Some((_, to, heir)) if count(to) + 2 <= level => return Some(*heir),
                Some(_) => reached.extend(onward.iter().map(|(_, to, _)| *to)),
                None => break,
            }
        }
    }
    None
}

//! Changes directives on running members. It disturbs nobody, so it waits for nothing: the new value
//! may be the cure for a cluster that is not whole.

use crate::survey::{Live, Survey};
use crate::{Phase, Step, Verdict};

pub(crate) fn configure(survey: &Survey) -> Vec<Step> {
    due(survey).map(|live| Step::Configure(live.member, live.report.drift.clone())).collect()
}

/// Other changes wait for this one, because it may alter the memory that they count on.
pub(crate) fn pending(survey: &Survey) -> Option<Verdict> {
    let message = format!("changing the directives of {}", survey.name(due(survey).next()?.member));
    Some(Verdict::unready(Phase::Updating, "Configuring", message))
}

/// An outdated member keeps its values: a new `maxmemory` may be more than its old limit allows.
fn due<'a>(survey: &Survey<'a>) -> impl Iterator<Item = Live<'a>> {
    survey.live.iter().copied().filter(|live| {
        !live.report.drift.is_empty() && !survey.world.members[&live.member].is_outdated
    })
}

//! Says how a paused cluster is doing, and decides nothing.

use crate::survey::Survey;
use crate::{Phase, Record, Stage, Verdict, World, follow, health};

pub(crate) fn watch(record: &Record, world: &World, twins: Option<Verdict>) -> Verdict {
    let trouble = twins.map(|twins| twins.message).or_else(|| trouble(record, world));
    let rest = trouble.as_ref().map(|what| format!("; meanwhile, {what}")).unwrap_or_default();
    Verdict {
        phase: Phase::Paused,
        is_ready: trouble.is_none(),
        reason: "Paused",
        message: format!("spec.paused is set, so the operator changes nothing{rest}"),
    }
}

fn trouble(record: &Record, world: &World) -> Option<String> {
    if record.stage != Stage::Serving {
        return Some("the cluster has yet to be formed".into());
    }
    if let Some((absent, _)) = record.staying().find(|(id, _)| !world.members.contains_key(id)) {
        return Some(format!("{} is not running", absent.name(&world.name)));
    }
    let mut record = record.clone();
    let is_covered = follow::follow(&mut record, world);
    health::unsettled(&Survey::new(&record, world, is_covered)).map(|verdict| verdict.message)
}

//! Carries out the slot moves of a change in the number of shards: several pairs at a time, each
//! shard in one move at most, and only where the data fits.

use std::collections::BTreeSet;

use crate::draft::Draft;
use crate::progress::Size;
use crate::survey::{Live, Survey};
use crate::{Command, Export, Move, Phase, Process, Progress, Scaling, ShardId, Verdict, balance};

const MOVES_AT_ONCE: usize = 4;

/// Needs a whole cluster. Gives `None` once the slots are where they should be.
pub(crate) fn advance(survey: &Survey, draft: &mut Draft) -> Option<Verdict> {
    let (shards, draining) = (&survey.record.shards, &survey.record.draining);
    let mut scaling = draft.record.scaling.take()?;
    if !balance::evens_out(shards, draining, &scaling.moves) {
        scaling.moves = balance::moves(shards, draining);
    }
    if scaling.moves.is_empty() && survey.world.exports().next().is_none() {
        return None;
    }
    let verdict = (cancel_strays(survey, &scaling, draft))
        .or_else(|| start_next(survey, &mut scaling, draft))
        .unwrap_or_else(|| moving(survey, &scaling));
    draft.record.scaling = Some(scaling);
    Some(verdict)
}

/// A move cannot finish until every replica of its target has the keys, so one to a shard with a
/// member down is put off.
pub(crate) fn cancel_exposed(survey: &Survey, draft: &mut Draft) {
    let is_down = |member| {
        let process = survey.world.members.get(&member).map(|member| &member.process);
        !matches!(process, Some(Process::Answering(_) | Process::Silent(_)))
    };
    let is_exposed = |export: &Export| {
        let shard = survey.shard_of(&export.target);
        shard.is_some_and(|shard| survey.record.members_of(shard).any(is_down))
    };
    for source in survey.live.iter().filter(|_| survey.record.scaling.is_some()) {
        if source.report.exports.iter().any(is_exposed) {
            draft.tell(source.member, Command::CancelMoves);
        }
    }
}

fn carries_out(survey: &Survey, export: &Export, planned: &Move) -> bool {
    export.slots == planned.slots
        && survey.leader(planned.to).is_some_and(|target| target.node.id == export.target)
}

/// Moves that an earlier spec asked for.
fn cancel_strays(survey: &Survey, scaling: &Scaling, draft: &mut Draft) -> Option<Verdict> {
    let mut verdict = None;
    for source in &survey.live {
        let is_stray = |export: &Export| {
            // One whose slots have gone is about to report its success.
            export.slots.is_subset(&source.node.slots())
                && !scaling.moves.iter().any(|planned| carries_out(survey, export, planned))
        };
        if source.report.exports.iter().any(is_stray) {
            draft.tell(source.member, Command::CancelMoves);
            let name = survey.name(source.member);
            let message = format!("calling off a move from {name} that the spec does not need");
            verdict = Some(Verdict::unready(Phase::Scaling, "CancellingMove", message));
        }
    }
    verdict
}

/// Gives a verdict only if the moves do not fit.
fn start_next(survey: &Survey, scaling: &mut Scaling, draft: &mut Draft) -> Option<Verdict> {
    let busy: BTreeSet<ShardId> = (survey.world.exports())
        .flat_map(|(source, export)| [Some(source), survey.member_with(&export.target)])
        .filter_map(|member| Some(survey.record.members.get(&member?)?.shard))
        .collect();
    let (mut engaged, mut next) = (busy.clone(), Vec::new());
    for planned in &scaling.moves {
        let ends = [planned.from, planned.to];
        if engaged.len() < 2 * MOVES_AT_ONCE && !ends.iter().any(|end| engaged.contains(end)) {
            engaged.extend(ends);
            next.push(planned.clone());
        }
    }
    if next.is_empty() || !weigh(survey, scaling, draft) {
        return None;
    }
    // What a busy target has received is in its memory already, and would count twice.
    let mut idle = survey.record.shards.keys().filter(|shard| !busy.contains(shard));
    if let Some(verdict) = idle.find_map(|&shard| overflow(survey, scaling, survey.leader(shard)?))
    {
        return Some(verdict);
    }
    for Move { from, to, slots, .. } in next {
        let (source, target) = survey.leader(from).zip(survey.leader(to))?;
        let target = target.node.id.clone();
        draft.tell(source.member, Command::MoveSlots { slots, shard: to, target });
    }
    None
}

/// Returns whether all moves have their present weight. If not, it asks for what is missing.
fn weigh(survey: &Survey, scaling: &mut Scaling, draft: &mut Draft) -> bool {
    for planned in &mut scaling.moves {
        let Some(source) = survey.leader(planned.from) else { return false };
        match &source.report.weights {
            Some(weights) => {
                let moving = weights.iter().filter(|&(&slot, _)| planned.slots.contains(slot));
                planned.bytes = moving.map(|(_, bytes)| bytes).sum();
            }
            None => _ = draft.to_weigh.insert(source.member),
        }
    }
    draft.to_weigh.is_empty()
}

fn overflow(survey: &Survey, scaling: &Scaling, target: Live) -> Option<Verdict> {
    let (used, limit) = (target.report.memory.used, target.report.memory.limit?);
    // Weights are estimates, so a scale-in leaves a margin. A scale-out needs none: it ends with
    // less in each shard than its givers hold now.
    let margin =
        |one: &Move| if survey.record.draining.contains(&one.from) { one.bytes / 10 } else { 0 };
    let incoming = scaling.moves.iter().filter(|planned| planned.to == target.shard);
    let needed: u64 = incoming.map(|planned| planned.bytes + margin(planned)).sum();
    (needed > 0 && used + needed > limit).then(|| {
        let message = format!(
            "the slots do not fit: shard {} uses {} of its maxmemory of {}, and would need {} more; \
             raise the memory, delete keys, or ask for more shards",
            target.shard,
            Size(used),
            Size(limit),
            Size(needed),
        );
        Verdict::ready(Phase::Blocked, "WouldNotFit", message)
    })
}

fn moving(survey: &Survey, scaling: &Scaling) -> Verdict {
    let mut message = format!("moving slots: {}", Progress::of(scaling, survey.world));
    let mut sources = scaling.moves.iter().filter_map(|planned| survey.leader(planned.from));
    let failed =
        sources.find_map(|source| Some((source.member, source.report.move_failure.as_ref()?)));
    if let Some((source, cause)) = failed {
        message += &format!("; the last move from {} failed: {cause}", survey.name(source));
    }
    Verdict::unready(Phase::Scaling, "MovingSlots", message)
}

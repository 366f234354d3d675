//! Unions, intersections and differences of sorted sets. A plain set counts as one with scores of 1.

use std::collections::HashMap;

use slotwise_keyspace::value::{Set, SortedSet, Typed};
use slotwise_resp::number::parse_double;

use crate::family::prelude::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
    CountCommon,
}

struct Source {
    set: Option<Set>,
    sorted: Option<SortedSet>,
    weight: f64,
}

fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

impl Source {
    fn load(db: &mut Store, key: &[u8]) -> Outcome<Source> {
        let entry = db.find(key);
        let (set, sorted) =
            (entry.and_then(Set::of).cloned(), entry.and_then(SortedSet::of).cloned());
        if entry.is_some() && set.is_none() && sorted.is_none() {
            return Err(Stop::WRONG_TYPE);
        }
        Ok(Source { set, sorted, weight: 1.0 })
    }

    fn count(&self) -> usize {
        self.set.as_ref().map_or(0, Set::count) + self.sorted.as_ref().map_or(0, SortedSet::count)
    }

    fn iter(&self) -> impl Iterator<Item = (&[u8], f64)> {
        let plain = self.set.iter().flat_map(Set::iter).map(|member| (member, 1.0));
        plain
            .chain(self.sorted.iter().flat_map(SortedSet::iter))
            .map(|(member, score)| (member, zero_if_nan(score * self.weight)))
    }

    fn score(&self, member: &[u8]) -> Option<f64> {
        let plain = self.set.as_ref().and_then(|set| set.contains(member).then_some(1.0));
        Some(plain.or_else(|| self.sorted.as_ref()?.score(member))? * self.weight)
    }
}

type Aggregate = fn(f64, f64) -> f64;

fn intersection(sources: &[Source], aggregate: Aggregate) -> impl Iterator<Item = (&[u8], f64)> {
    sources[0].iter().filter_map(move |(member, score)| {
        Some((
            member,
            sources[1..]
                .iter()
                .try_fold(score, |total, other| Some(aggregate(total, other.score(member)?)))?,
        ))
    })
}

fn union(sources: &[Source], aggregate: Aggregate) -> Vec<(&[u8], f64)> {
    let mut scores = HashMap::new();
    for (member, score) in sources.iter().flat_map(Source::iter) {
        scores.entry(member).and_modify(|total| *total = aggregate(*total, score)).or_insert(score);
    }
    scores.into_iter().collect()
}

/// With an event, the first argument is the key to store the result in.
pub fn combine(
    db: &mut Store,
    args: Args,
    reply: &mut Reply,
    operation: Operation,
    event: Option<&'static str>,
) -> Outcome {
    let mut options = Options::new(&args[1 + usize::from(event.is_some())..]);
    let Ok(count @ 1..) = usize::try_from(options.int()?) else {
        return fail(format!(
            "ERR at least 1 input key is needed for '{}' command",
            text(args[0]).to_lowercase()
        ));
    };
    let mut sources = options
        .values(count)?
        .iter()
        .map(|key| Source::load(db, key))
        .collect::<Outcome<Vec<_>>>()?;
    let sum: Aggregate = |total, score| zero_if_nan(total + score);
    let (mut aggregate, mut with_scores, mut limit) = (sum, false, 0);
    let (counting, weighs) = (
        operation == Operation::CountCommon,
        matches!(operation, Operation::Union | Operation::Intersection),
    );
    while let Some(word) = options.keyword() {
        match &*word {
            "weights" if weighs => {
                for (source, weight) in sources.iter_mut().zip(options.values(count)?) {
                    source.weight = parse_double(weight)
                        .ok_or(Stop::fixed("ERR weight value is not a float"))?;
                }
            }
            "aggregate" if weighs => {
                aggregate = match &*keyword(options.value()?) {
                    "sum" => sum,
                    "min" => |total, score| if score < total { score } else { total },
                    "max" => |total, score| if score > total { score } else { total },
                    _ => return Err(Stop::SYNTAX),
                }
            }
            "withscores" if event.is_none() && !counting => with_scores = true,
            "limit" if counting => {
                limit = arguments::at_least(options.value()?, 0, "ERR LIMIT can't be negative")?
            }
            _ => return Err(Stop::SYNTAX),
        }
    }
    if operation != Operation::Difference {
        sources.sort_by_key(Source::count);
    }
    let mut members: Vec<_> = match operation {
        Operation::CountCommon => {
            reply.count(
                intersection(&sources, aggregate).take(arguments::unlimited_if_zero(limit)).count(),
            );
            return Ok(());
        }
        Operation::Union => union(&sources, aggregate),
        Operation::Intersection => intersection(&sources, aggregate).collect(),
        Operation::Difference => sources[0]
            .iter()
            .filter(|(member, _)| sources[1..].iter().all(|other| other.score(member).is_none()))
            .collect(),
    };
    members
        .sort_unstable_by(|a, b| (a.1, a.0).partial_cmp(&(b.1, b.0)).expect("scores are numbers"));
    let Some(event) = event else {
        super::answer(reply, members.len(), members.into_iter(), with_scores);
        return Ok(());
    };
    let mut result = SortedSet::new(args[1]);
    members.iter().for_each(|&(member, score)| result.insert(member, score));
    db.put_result(args[1], result, Class::SORTED_SET, event);
    reply.count(members.len());
    Ok(())
}

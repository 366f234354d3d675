//! Ranges of a sorted set. Each kind of range comes down to a range of ranks.

use std::ops::Range;

use slotwise_keyspace::value::{SortedSet, Typed};
use slotwise_resp::number::parse_double;

use crate::family::prelude::*;

#[derive(Clone, Copy, PartialEq)]
pub enum By {
    Rank,
    Score,
    Name,
}

/// A cut through the order: just before a score or a name, or just after it.
enum Cut<'a> {
    Start,
    End,
    Score { score: f64, after: bool },
    Name { name: &'a [u8], after: bool },
}

impl<'a> Cut<'a> {
    fn parse(by: By, bound: &'a [u8], upper: bool) -> Outcome<Cut<'a>> {
        let open = bound.strip_prefix(b"(");
        let after = open.is_some() != upper;
        match (by, bound) {
            (By::Name, b"-") => Ok(Cut::Start),
            (By::Name, b"+") => Ok(Cut::End),
            (By::Name, [b'(' | b'[', name @ ..]) => Ok(Cut::Name { name, after }),
            (By::Name, _) => fail("ERR min or max not valid string range item"),
            _ => match open.unwrap_or(bound) {
                b"" => Ok(Cut::Score { score: 0.0, after }),
                text => Ok(Cut::Score {
                    score: parse_double(text)
                        .ok_or(Stop::fixed("ERR min or max is not a float"))?,
                    after,
                }),
            },
        }
    }

    fn rank(&self, set: &SortedSet) -> usize {
        match *self {
            Cut::Start => 0,
            Cut::End => set.count(),
            Cut::Score { score, after } => {
                set.partition_point(|(_, other)| other < score || (after && other == score))
            }
            Cut::Name { name, after } => {
                set.partition_point(|(other, _)| other < name || (after && other == name))
            }
        }
    }
}

enum Bounds<'a> {
    Indexes(i64, i64),
    Cuts(Cut<'a>, Cut<'a>),
}

struct Query<'a> {
    bounds: Bounds<'a>,
    reversed: bool,
    /// A negative count is no limit.
    limit: (i64, i64),
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Reads two bounds and the options. The old commands fix the kind and the direction.
    fn parse(args: Args<'a>, fixed: Option<(By, bool)>, storing: bool) -> Outcome<Query<'a>> {
        let (mut by, mut reversed) = fixed.unzip();
        let (mut options, mut limit, mut with_scores) = (Options::new(&args[2..]), (0, -1), false);
        while let Some(word) = options.keyword() {
            match &*word {
                "withscores" if !storing => with_scores = true,
                "limit" if options.has(2) => limit = (options.int()?, options.int()?),
                "rev" if reversed.is_none() => reversed = Some(true),
                "byscore" if by.is_none() => by = Some(By::Score),
                "bylex" if by.is_none() => by = Some(By::Name),
                _ => return Err(Stop::SYNTAX),
            }
        }
        let (by, reversed) = (by.unwrap_or(By::Rank), reversed.unwrap_or(false));
        let (min, max) = if reversed { (args[1], args[0]) } else { (args[0], args[1]) };
        let bounds = match by {
            By::Rank if limit.1 != -1 => {
                return fail(
                    "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
                );
            }
            By::Name if with_scores => {
                return fail(
                    "ERR syntax error, WITHSCORES not supported in combination with BYLEX",
                );
            }
            By::Rank => Bounds::Indexes(int(args[0])?, int(args[1])?),
            _ => Bounds::Cuts(Cut::parse(by, min, false)?, Cut::parse(by, max, true)?),
        };
        Ok(Query { bounds, reversed, limit, with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        // `part` counts from the end at which the reply starts.
        let (whole, part) = match &self.bounds {
            Bounds::Indexes(first, last) => {
                (0..set.count(), arguments::index_range(*first, *last, set.count()))
            }
            Bounds::Cuts(lower, upper) => {
                let whole = lower.rank(set)..upper.rank(set);
                let [offset, count] =
                    [self.limit.0, self.limit.1].map(|n| usize::try_from(n).unwrap_or(usize::MAX));
                let part = offset.min(whole.len())..offset.saturating_add(count).min(whole.len());
                (whole, part)
            }
        };
        if self.reversed {
            whole.end - part.end..whole.end - part.start
        } else {
            whole.start + part.start..whole.start + part.end
        }
    }
}

pub fn show(db: &mut Store, args: Args, reply: &mut Reply, fixed: Option<(By, bool)>) -> Outcome {
    let query = Query::parse(&args[2..], fixed, false)?;
    match db.read(args[1])?.map(|set| (set, query.ranks(set))) {
        Some((set, ranks)) => {
            super::answer(reply, ranks.len(), set.range(ranks, query.reversed), query.with_scores)
        }
        None => reply.array(0),
    }
    Ok(())
}

pub fn store(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (query, mut result) = (Query::parse(&args[3..], None, true)?, SortedSet::new(args[1]));
    if let Some(set) = db.read(args[2])? {
        SortedSet::range(set, query.ranks(set), false)
            .for_each(|(member, score)| result.insert(member, score));
    }
    reply.count(result.count());
    db.put_result(args[1], result, Class::SORTED_SET, "zrangestore");
    Ok(())
}

pub fn count(db: &mut Store, args: Args, reply: &mut Reply, by: By) -> Outcome {
    let query = Query::parse(&args[2..], Some((by, false)), false)?;
    db.read(args[1]).map(|set| reply.count(set.map_or(0, |set| query.ranks(set).len())))
}

pub fn remove_range(
    db: &mut Store,
    args: Args,
    reply: &mut Reply,
    by: By,
    event: &'static str,
) -> Outcome {
    let query = Query::parse(&args[2..], Some((by, false)), false)?;
    let ranks = db.inspect(args[1])?.map_or(0..0, |set| query.ranks(set));
    reply.count(ranks.len());
    if !ranks.is_empty() {
        db.write_or_create::<SortedSet>(args[1])?.remove_range(ranks);
        db.shrunk(args[1], Class::SORTED_SET, event);
    }
    Ok(())
}

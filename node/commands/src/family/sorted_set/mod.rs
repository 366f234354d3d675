//! Sorted sets: adding, removing and looking up single members.

mod combine;
mod pop;
mod range;

use combine::{Operation, combine};
use pop::{Extreme, blocking_pop, multi_pop, pop};
use range::{By, count, remove_range};
use slotwise_keyspace::value::SortedSet;

use super::prelude::*;
use super::sampling::Sample;

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("zadd", -4, "write denyoom fast @sortedset ^-1", "1 RW update", "Adds members or changes their scores.", zadd),
    Row("zincrby", 4, "write denyoom fast @sortedset ^-1", "1 RW access update", "Adds to a member's score.", |db, args, reply| add(db, args, reply, true)),
    Row("zrem", -3, "write fast @sortedset ^2", "1 RW delete", "Removes members.", zrem),
    Row("zcard", 2, "readonly fast @sortedset", "1 RO", "Counts the members.", zcard),
    Row("zscore", 3, "readonly fast @sortedset ^2", "1 RO access", "Returns a member's score.", zscore),
    Row("zmscore", -3, "readonly fast @sortedset ^2", "1 RO access", "Returns several members' scores.", zmscore),
    Row("zrank", -3, "readonly fast @sortedset ^2", "1 RO access", "Returns a member's rank from the lowest.", |db, args, reply| rank(db, args, reply, false)),
    Row("zrevrank", -3, "readonly fast @sortedset ^2", "1 RO access", "Returns a member's rank from the highest.", |db, args, reply| rank(db, args, reply, true)),
    Row("zrandmember", -2, "readonly @sortedset !nondeterministic_output", "1 RO access", "Returns random members.", zrandmember),
    Row("zscan", -3, "readonly @sortedset !nondeterministic_output", "1 RO access", "Walks the members a few at a time.", super::scan::sorted_set),
    Row("zrange", -4, "readonly @sortedset", "1 RO access", "Returns a range by rank, score or name.", |db, args, reply| range::show(db, args, reply, None)),
    Row("zrangestore", -5, "write denyoom @sortedset", "1 OW update; 2 RO access", "Stores a range.", range::store),
    Row("zrevrange", -4, "readonly @sortedset", "1 RO access", "Returns a range by rank, from the highest.", |db, args, reply| range::show(db, args, reply, Some((By::Rank, true)))),
    Row("zrangebyscore", -4, "readonly @sortedset", "1 RO access", "Returns a range by score.", |db, args, reply| range::show(db, args, reply, Some((By::Score, false)))),
    Row("zrevrangebyscore", -4, "readonly @sortedset", "1 RO access", "Returns a range by score, from the highest.", |db, args, reply| range::show(db, args, reply, Some((By::Score, true)))),
    Row("zrangebylex", -4, "readonly @sortedset", "1 RO access", "Returns a range by name.", |db, args, reply| range::show(db, args, reply, Some((By::Name, false)))),
    Row("zrevrangebylex", -4, "readonly @sortedset", "1 RO access", "Returns a range by name, from the highest.", |db, args, reply| range::show(db, args, reply, Some((By::Name, true)))),
    Row("zcount", 4, "readonly fast @sortedset", "1 RO access", "Counts a range by score.", |db, args, reply| count(db, args, reply, By::Score)),
    Row("zlexcount", 4, "readonly fast @sortedset", "1 RO access", "Counts a range by name.", |db, args, reply| count(db, args, reply, By::Name)),
    Row("zremrangebyrank", 4, "write @sortedset", "1 RW delete", "Removes a range by rank.", |db, args, reply| remove_range(db, args, reply, By::Rank, "zremrangebyrank")),
    Row("zremrangebyscore", 4, "write @sortedset", "1 RW delete", "Removes a range by score.", |db, args, reply| remove_range(db, args, reply, By::Score, "zremrangebyscore")),
    Row("zremrangebylex", 4, "write @sortedset", "1 RW delete", "Removes a range by name.", |db, args, reply| remove_range(db, args, reply, By::Name, "zremrangebylex")),
    Row("zpopmin", -2, "write fast @sortedset", "1 RW access delete", "Takes the lowest members.", |db, args, reply| pop(db, args, reply, Extreme::Min)),
    Row("zpopmax", -2, "write fast @sortedset", "1 RW access delete", "Takes the highest members.", |db, args, reply| pop(db, args, reply, Extreme::Max)),
    Row("bzpopmin", -3, "write blocking fast @sortedset", "1..-2 RW access delete", "Takes the lowest member, or waits for one.", |db, args, reply| blocking_pop(db, args, reply, Extreme::Min)),
    Row("bzpopmax", -3, "write blocking fast @sortedset", "1..-2 RW access delete", "Takes the highest member, or waits for one.", |db, args, reply| blocking_pop(db, args, reply, Extreme::Max)),
    Row("zmpop", -4, "write @sortedset", "#1 RW access delete", "Takes members from the first sorted set that has any.", |db, args, reply| multi_pop(db, &args[1..], reply, None)),
    Row("bzmpop", -5, "write blocking @sortedset", "#2 RW access delete", "ZMPOP that waits.", |db, args, reply| multi_pop(db, &args[2..], reply, Some(args[1]))),
    Row("zunion", -3, "readonly @sortedset", "#1 RO access", "Returns the union of sorted sets.", |db, args, reply| combine(db, args, reply, Operation::Union, None)),
    Row("zinter", -3, "readonly @sortedset", "#1 RO access", "Returns the intersection of sorted sets.", |db, args, reply| combine(db, args, reply, Operation::Intersection, None)),
    Row("zdiff", -3, "readonly @sortedset", "#1 RO access", "Returns what only the first sorted set has.", |db, args, reply| combine(db, args, reply, Operation::Difference, None)),
    Row("zintercard", -3, "readonly @sortedset", "#1 RO access", "Counts the intersection of sorted sets.", |db, args, reply| combine(db, args, reply, Operation::CountCommon, None)),
    Row("zunionstore", -4, "write denyoom @sortedset", "1 OW update; #2 RO access", "Stores the union of sorted sets.", |db, args, reply| combine(db, args, reply, Operation::Union, Some("zunionstore"))),
    Row("zinterstore", -4, "write denyoom @sortedset", "1 OW update; #2 RO access", "Stores the intersection of sorted sets.", |db, args, reply| combine(db, args, reply, Operation::Intersection, Some("zinterstore"))),
    Row("zdiffstore", -4, "write denyoom @sortedset", "1 OW update; #2 RO access", "Stores what only the first sorted set has.", |db, args, reply| combine(db, args, reply, Operation::Difference, Some("zdiffstore"))),
];

/// Writes an array of members, with their scores flat in RESP2 and in pairs in RESP3.
fn answer<'a>(
    reply: &mut Reply,
    count: usize,
    members: impl Iterator<Item = (&'a [u8], f64)>,
    with_scores: bool,
) {
    let paired = with_scores && reply.is_resp3();
    reply.array(if with_scores && !paired { count * 2 } else { count });
    for (member, score) in members {
        if paired {
            reply.array(2);
        }
        reply.bulk(member);
        if with_scores {
            reply.double(score);
        }
    }
}

#[derive(Default)]
struct AddFlags {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
    count_changed: bool,
    increment: bool,
}

impl AddFlags {
    fn parse(options: &mut Options, increment: bool) -> Outcome<AddFlags> {
        let mut flags = AddFlags { increment, ..AddFlags::default() };
        while let Some(word) = options.clone().keyword() {
            match &*word {
                "nx" => flags.nx = true,
                "xx" => flags.xx = true,
                "gt" => flags.gt = true,
                "lt" => flags.lt = true,
                "ch" => flags.count_changed = true,
                "incr" => flags.increment = true,
                _ => break,
            }
            options.value()?;
        }
        if options.rest.is_empty() || options.rest.len() % 2 == 1 {
            return Err(Stop::SYNTAX);
        }
        if flags.nx && flags.xx {
            return fail("ERR XX and NX options at the same time are not compatible");
        }
        if u8::from(flags.nx) + u8::from(flags.gt) + u8::from(flags.lt) > 1 {
            return fail("ERR GT, LT, and/or NX options at the same time are not compatible");
        }
        if flags.increment && options.has(3) {
            return fail("ERR INCR option supports a single increment-element pair");
        }
        Ok(flags)
    }

    /// The score that a member is to have, unless a condition leaves it alone.
    fn decide(&self, old: Option<f64>, given: f64) -> Outcome<Option<f64>> {
        let Some(old) = old else { return Ok((!self.xx).then_some(given)) };
        let new = if self.increment { old + given } else { given };
        if new.is_nan() && !self.nx {
            return fail("ERR resulting score is not a number (NaN)");
        }
        Ok((!(self.nx || (self.gt && new <= old) || (self.lt && new >= old))).then_some(new))
    }
}

pub fn zadd(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    add(db, args, reply, false)
}

fn add(db: &mut Store, args: Args, reply: &mut Reply, increment: bool) -> Outcome {
    let mut options = Options::new(&args[2..]);
    let flags = AddFlags::parse(&mut options, increment)?;
    let scores = options
        .rest
        .iter()
        .step_by(2)
        .map(|score| arguments::double(score))
        .collect::<Outcome<Vec<_>>>()?;
    let (mut added, mut updated, mut last) = (0, 0, None);
    if !flags.xx || db.inspect::<SortedSet>(args[1])?.is_some() {
        let set = db.write_or_create::<SortedSet>(args[1])?;
        for (given, member) in scores.into_iter().zip(options.rest[1..].iter().step_by(2)) {
            let old = set.score(member);
            last = flags.decide(old, given)?;
            if let Some(new) = last.filter(|_| last != old) {
                set.insert(member, new);
                *(if old.is_none() { &mut added } else { &mut updated }) += 1;
            }
        }
    }
    if added + updated > 0 {
        db.changed(args[1], Class::SORTED_SET, if flags.increment { "zincr" } else { "zadd" });
    }
    if flags.increment {
        score_or_null(reply, last);
    } else {
        reply.count(if flags.count_changed { added + updated } else { added });
    }
    Ok(())
}

fn score_or_null(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zrem(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let removed = db
        .write::<SortedSet>(args[1])?
        .map_or(0, |set| args[2..].iter().filter(|member| set.remove(member)).count());
    if removed > 0 {
        db.shrunk(args[1], Class::SORTED_SET, "zrem");
    }
    reply.count(removed);
    Ok(())
}

fn zcard(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    db.read(args[1]).map(|set| reply.count(set.map_or(0, SortedSet::count)))
}

fn zscore(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let set = db.read::<SortedSet>(args[1])?;
    args[2..].iter().for_each(|member| score_or_null(reply, set.and_then(|set| set.score(member))));
    Ok(())
}

fn zmscore(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.array(args.len() - 2);
    zscore(db, args, reply)
}

fn rank(db: &mut Store, args: Args, reply: &mut Reply, reversed: bool) -> Outcome {
    if args.len() > 4 {
        return Err(Stop::arity(if reversed { "zrevrank" } else { "zrank" }));
    }
    let mut options = Options::new(&args[3..]);
    let with_score = options.accept("withscore");
    options.end()?;
    let found = db.read::<SortedSet>(args[1])?.and_then(|set| {
        let rank = set.rank(args[2])?;
        Some((if reversed { set.count() - 1 - rank } else { rank }, set.score(args[2])?))
    });
    match (found, with_score) {
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
        (Some((rank, _)), false) => reply.count(rank),
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.count(rank);
            reply.double(score);
        }
    }
    Ok(())
}

fn zrandmember(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let sample =
        (args.len() > 2).then(|| Sample::parse(&args[2..], Some("withscores"))).transpose()?;
    match (db.read::<SortedSet>(args[1])?, sample) {
        (set, None) => {
            reply.bulk_or_null(set.and_then(SortedSet::random).map(|(member, _)| member))
        }
        (None, Some(_)) => reply.array(0),
        (Some(set), Some(sample)) => {
            sample.answer(reply, (set.count(), set.iter()), || set.random(), Reply::double)?
        }
    }
    Ok(())
}

//! Random elements of a collection, for SRANDMEMBER, HRANDFIELD, ZRANDMEMBER and SPOP.

use std::collections::HashSet;

use super::prelude::*;

/// Repeats let a tiny collection give a reply of any size, so these bound it.
const MAX_REPEATS: u64 = 10_000_000;
const MAX_REPLY: usize = 1 << 30;

pub struct Sample {
    /// Negative where elements may repeat.
    count: i64,
    pub with_values: bool,
}

impl Sample {
    /// Reads a count, and perhaps the keyword that asks for values or scores.
    pub fn parse(args: Args, keyword: Option<&str>) -> Outcome<Sample> {
        let count = arguments::int_in(args[0], -i64::MAX..=i64::MAX)?;
        let mut options = Options::new(&args[1..]);
        let with_values = keyword.is_some_and(|keyword| options.accept(keyword));
        options.end()?;
        if with_values && count.abs() > i64::MAX / 2 {
            return fail("ERR value is out of range");
        }
        Ok(Sample { count, with_values })
    }

    /// Writes the reply. `value` writes what follows an element's name.
    pub fn answer<'a, V: Copy>(
        &self,
        reply: &mut Reply,
        (length, all): (usize, impl Iterator<Item = (&'a [u8], V)>),
        random: impl Fn() -> Option<(&'a [u8], V)>,
        value: impl Fn(&mut Reply, V),
    ) -> Outcome {
        let (count, start) = (self.count.unsigned_abs(), reply.bytes().len());
        if self.count < 0 && count > MAX_REPEATS {
            return fail(format!(
                "ERR value is out of range: at most {MAX_REPEATS} repeated elements can be asked for"
            ));
        }
        let distinct = if self.count < 0 {
            Vec::new()
        } else {
            distinct(count as usize, length, all, &random)
        };
        let repeated = if self.count < 0 { count as usize } else { 0 };
        let flat = self.with_values && !reply.is_resp3();
        reply.array((distinct.len() + repeated) << u8::from(flat));
        for (name, companion) in distinct.into_iter().chain((0..repeated).filter_map(|_| random()))
        {
            if self.with_values && !flat {
                reply.array(2);
            }
            reply.bulk(name);
            if self.with_values {
                value(reply, companion);
            }
            if repeated > 0 && reply.bytes().len() - start > MAX_REPLY {
                return fail("ERR the reply would be larger than 1 GB; ask for fewer elements");
            }
        }
        Ok(())
    }
}

/// Up to `count` different elements, out of `length`.
pub fn distinct<'a, V>(
    count: usize,
    length: usize,
    all: impl Iterator<Item = (&'a [u8], V)>,
    random: impl Fn() -> Option<(&'a [u8], V)>,
) -> Vec<(&'a [u8], V)> {
    if count < length / 4 && length > 128 {
        let mut seen = HashSet::new();
        return std::iter::from_fn(random)
            .filter(|(name, _)| seen.insert(*name))
            .take(count)
            .collect();
    }
    let (mut wanted, mut left) = (count, length);
    let chosen = |_: &_| {
        let chosen = fastrand::usize(..left) < wanted;
        (wanted, left) = (wanted - usize::from(chosen), left - 1);
        chosen
    };
    all.filter(chosen).collect()
}

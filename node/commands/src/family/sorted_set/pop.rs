//! Taking the lowest or highest members of a sorted set.

use slotwise_keyspace::Kind;
use slotwise_keyspace::value::SortedSet;

use crate::Block;
use crate::family::prelude::*;

#[derive(Clone, Copy, PartialEq)]
pub enum Extreme {
    Min,
    Max,
}

fn extreme(argument: &[u8]) -> Outcome<Extreme> {
    match &*keyword(argument) {
        "min" => Ok(Extreme::Min),
        "max" => Ok(Extreme::Max),
        _ => Err(Stop::SYNTAX),
    }
}

/// The key that members were taken from, and those members with their scores.
type Taken<'a> = (&'a [u8], Vec<(Vec<u8>, f64)>);

/// Takes members from the first of the keys that exists.
fn take<'a>(
    db: &mut Store,
    keys: Args<'a>,
    extreme: Extreme,
    count: usize,
) -> Outcome<Option<Taken<'a>>> {
    for &key in keys {
        let Some(set) = db.write::<SortedSet>(key)? else { continue };
        let (length, count) = (set.count(), count.min(set.count()));
        let (ranks, name) = match extreme {
            Extreme::Min => (0..count, "zpopmin"),
            Extreme::Max => (length - count..length, "zpopmax"),
        };
        let taken = set
            .range(ranks.clone(), extreme == Extreme::Max)
            .map(|(member, score)| (member.to_vec(), score))
            .collect();
        if count > 0 {
            set.remove_range(ranks);
            db.shrunk(key, Class::SORTED_SET, name);
            db.replicate(&[name.as_bytes(), key, count.to_string().as_bytes()]);
        }
        return Ok(Some((key, taken)));
    }
    Ok(None)
}

fn write_members(reply: &mut Reply, members: Vec<(Vec<u8>, f64)>, paired: bool) {
    for (member, score) in members {
        if paired {
            reply.array(2);
        }
        reply.bulk(member);
        reply.double(score);
    }
}

pub fn pop(db: &mut Store, args: Args, reply: &mut Reply, extreme: Extreme) -> Outcome {
    let count = match args {
        [_, _] => 1,
        [_, _, count] => arguments::count(count)?,
        _ => return Err(Stop::SYNTAX),
    };
    let (_, members) = take(db, &args[1..2], extreme, count)?.unwrap_or_default();
    let paired = args.len() == 3 && reply.is_resp3();
    reply.array(if paired { members.len() } else { members.len() * 2 });
    write_members(reply, members, paired);
    Ok(())
}

pub fn blocking_pop(db: &mut Store, args: Args, reply: &mut Reply, extreme: Extreme) -> Outcome {
    let (keys, timeout) =
        (&args[1..args.len() - 1], arguments::timeout_seconds(args[args.len() - 1], db.now())?);
    let (key, members) =
        take(db, keys, extreme, 1)?.ok_or_else(|| Block::on(keys, Kind::SortedSet, timeout))?;
    reply.array(3);
    reply.bulk(key);
    write_members(reply, members, false);
    Ok(())
}

pub fn multi_pop(db: &mut Store, args: Args, reply: &mut Reply, timeout: Option<&[u8]>) -> Outcome {
    let (keys, extreme, count) = arguments::multi_pop(args, extreme)?;
    let timeout =
        timeout.map(|timeout| arguments::timeout_seconds(timeout, db.now())).transpose()?;
    match (take(db, keys, extreme, count)?, timeout) {
        (Some((key, members)), _) => {
            reply.array(2);
            reply.bulk(key);
            reply.array(members.len());
            write_members(reply, members, true);
        }
        (None, None) => reply.null_array(),
        (None, Some(timeout)) => return Err(Block::on(keys, Kind::SortedSet, timeout).into()),
    }
    Ok(())
}

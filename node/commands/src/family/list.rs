//! Lists.

use slotwise_keyspace::Kind;
use slotwise_keyspace::value::{End, List};

use super::prelude::*;
use crate::Block;
use crate::arguments::unlimited_if_zero;

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("lpush", -3, "write denyoom fast @list", "1 RW insert", "Adds elements on the left.", |db, args, reply| push(db, args, reply, End::Left)),
    Row("rpush", -3, "write denyoom fast @list", "1 RW insert", "Adds elements on the right.", |db, args, reply| push(db, args, reply, End::Right)),
    Row("lpushx", -3, "write denyoom fast @list", "1 RW insert", "Adds elements on the left of a list that exists.", |db, args, reply| pushx(db, args, reply, End::Left)),
    Row("rpushx", -3, "write denyoom fast @list", "1 RW insert", "Adds elements on the right of a list that exists.", |db, args, reply| pushx(db, args, reply, End::Right)),
    Row("lpop", -2, "write fast @list", "1 RW access delete", "Takes elements from the left.", |db, args, reply| pop(db, args, reply, End::Left)),
    Row("rpop", -2, "write fast @list", "1 RW access delete", "Takes elements from the right.", |db, args, reply| pop(db, args, reply, End::Right)),
    Row("blpop", -3, "write blocking @list", "1..-2 RW access delete", "Takes an element from the left, or waits for one.", |db, args, reply| blocking_pop(db, args, reply, End::Left)),
    Row("brpop", -3, "write blocking @list", "1..-2 RW access delete", "Takes an element from the right, or waits for one.", |db, args, reply| blocking_pop(db, args, reply, End::Right)),
    Row("lmpop", -4, "write @list", "#1 RW access delete", "Takes elements from the first list that has any.", |db, args, reply| multi_pop(db, &args[1..], reply, None)),
    Row("blmpop", -5, "write blocking @list", "#2 RW access delete", "LMPOP that waits.", |db, args, reply| multi_pop(db, &args[2..], reply, Some(args[1]))),
    Row("lmove", 5, "write denyoom @list", "1 RW access delete; 2 RW insert", "Moves an element from one list to another.", |db, args, reply| transfer(db, args, reply, [end(args[3])?, end(args[4])?], None)),
    Row("blmove", 6, "write denyoom blocking @list", "1 RW access delete; 2 RW insert", "LMOVE that waits.", |db, args, reply| transfer(db, args, reply, [end(args[3])?, end(args[4])?], Some(args[5]))),
    Row("rpoplpush", 3, "write denyoom @list", "1 RW access delete; 2 RW insert", "LMOVE from right to left.", |db, args, reply| transfer(db, args, reply, [End::Right, End::Left], None)),
    Row("brpoplpush", 4, "write denyoom blocking @list", "1 RW access delete; 2 RW insert", "RPOPLPUSH that waits.", |db, args, reply| transfer(db, args, reply, [End::Right, End::Left], Some(args[3]))),
    Row("llen", 2, "readonly fast @list", "1 RO", "Counts the elements.", llen),
    Row("lindex", 3, "readonly @list", "1 RO access", "Returns the element at an index.", lindex),
    Row("lrange", 4, "readonly @list", "1 RO access", "Returns a range of elements.", lrange),
    Row("lpos", -3, "readonly @list", "1 RO access", "Finds the indexes of an element.", lpos),
    Row("lset", 4, "write denyoom @list", "1 RW update", "Replaces the element at an index.", lset),
    Row("linsert", 5, "write denyoom @list", "1 RW insert", "Adds an element next to another.", linsert),
    Row("lrem", 4, "write @list", "1 RW delete", "Removes elements by value.", lrem),
    Row("ltrim", 4, "write @list", "1 RW delete", "Keeps only a range of elements.", ltrim),
];

fn end(argument: &[u8]) -> Outcome<End> {
    match &*keyword(argument) {
        "left" => Ok(End::Left),
        "right" => Ok(End::Right),
        _ => Err(Stop::SYNTAX),
    }
}

fn by_end(end: End, left: &'static str, right: &'static str) -> &'static str {
    if end == End::Left { left } else { right }
}

/// Returns the new length.
fn add(db: &mut Store, key: &[u8], end: End, elements: Args) -> Outcome<usize> {
    let list = db.write_or_create::<List>(key)?;
    elements.iter().for_each(|element| list.push(end, element));
    let length = list.count();
    db.changed(key, Class::LIST, by_end(end, "lpush", "rpush"));
    Ok(length)
}

fn push(db: &mut Store, args: Args, reply: &mut Reply, end: End) -> Outcome {
    add(db, args[1], end, &args[2..]).map(|length| reply.count(length))
}

fn pushx(db: &mut Store, args: Args, reply: &mut Reply, end: End) -> Outcome {
    reply.count(if db.inspect::<List>(args[1])?.is_some() {
        add(db, args[1], end, &args[2..])?
    } else {
        0
    });
    Ok(())
}

/// Shows `count` elements, which the list must have, and removes them.
fn take(list: &mut List, end: End, count: usize, show: impl FnMut(&[u8])) {
    if count == 1 {
        return list.pop(end, show);
    }
    let start = if end == End::Left { 0 } else { list.count() - count };
    if end == End::Left {
        list.iter_from(start).take(count).for_each(show);
    } else {
        list.iter_reversed().take(count).for_each(show);
    }
    list.remove(start..start + count);
}

/// Writes one element, or with a count an array of them. Returns how many, if the list exists.
fn pop_into(
    db: &mut Store,
    key: &[u8],
    end: End,
    count: Option<usize>,
    reply: &mut Reply,
) -> Outcome<Option<usize>> {
    let Some(list) = db.write::<List>(key)? else { return Ok(None) };
    let taken = count.map_or(1, |count| count.min(list.count()));
    if count.is_some() {
        reply.array(taken);
    }
    if taken > 0 {
        take(list, end, taken, |element| reply.bulk(element));
        db.shrunk(key, Class::LIST, by_end(end, "lpop", "rpop"));
    }
    Ok(Some(taken))
}

fn pop(db: &mut Store, args: Args, reply: &mut Reply, end: End) -> Outcome {
    if args.len() > 3 {
        return Err(Stop::arity(by_end(end, "lpop", "rpop")));
    }
    let count = args.get(2).map(|count| arguments::count(count)).transpose()?;
    match (pop_into(db, args[1], end, count, reply)?, count) {
        (Some(_), _) => {}
        (None, Some(_)) => reply.null_array(),
        (None, None) => reply.null(),
    }
    Ok(())
}

/// Pops from the first of the lists that exists, and returns whether one did.
fn pop_first(
    db: &mut Store,
    keys: Args,
    end: End,
    count: Option<usize>,
    reply: &mut Reply,
) -> Outcome<bool> {
    for key in keys {
        if db.inspect::<List>(key)?.is_some() {
            reply.array(2);
            reply.bulk(key);
            let taken = pop_into(db, key, end, count, reply)?.unwrap_or(0).to_string();
            let command = [by_end(end, "LPOP", "RPOP").as_bytes(), key, taken.as_bytes()];
            db.replicate(&command[..2 + usize::from(count.is_some())]);
            return Ok(true);
        }
    }
    Ok(false)
}

fn blocking_pop(db: &mut Store, args: Args, reply: &mut Reply, end: End) -> Outcome {
    let (keys, timeout) =
        (&args[1..args.len() - 1], arguments::timeout_seconds(args[args.len() - 1], db.now())?);
    if pop_first(db, keys, end, None, reply)? {
        Ok(())
    } else {
        Err(Block::on(keys, Kind::List, timeout).into())
    }
}

fn multi_pop(db: &mut Store, args: Args, reply: &mut Reply, timeout: Option<&[u8]>) -> Outcome {
    let (keys, end, count) = arguments::multi_pop(args, end)?;
    let timeout =
        timeout.map(|timeout| arguments::timeout_seconds(timeout, db.now())).transpose()?;
    match (pop_first(db, keys, end, Some(count), reply)?, timeout) {
        (true, _) => {}
        (false, None) => reply.null_array(),
        (false, Some(timeout)) => return Err(Block::on(keys, Kind::List, timeout).into()),
    }
    Ok(())
}

fn transfer(
    db: &mut Store,
    args: Args,
    reply: &mut Reply,
    [from, to]: [End; 2],
    timeout: Option<&[u8]>,
) -> Outcome {
    let (source, destination) = (args[1], args[2]);
    let timeout =
        timeout.map(|timeout| arguments::timeout_seconds(timeout, db.now())).transpose()?;
    if db.inspect::<List>(source)?.is_none() {
        reply.null();
        let block =
            |timeout| Block { instead: Reply::null, ..Block::on(&[source], Kind::List, timeout) };
        return timeout.map_or(Ok(()), |timeout| Err(block(timeout).into()));
    }
    db.inspect::<List>(destination)?;
    let mut element = Vec::new();
    take(db.write_or_create(source)?, from, 1, |taken| element = taken.to_vec());
    add(db, destination, to, &[&element])?;
    db.shrunk(source, Class::LIST, by_end(from, "lpop", "rpop"));
    let [from, to] = [from, to].map(|end| by_end(end, "LEFT", "RIGHT").as_bytes());
    db.replicate(&[b"LMOVE", source, destination, from, to]);
    reply.bulk(element);
    Ok(())
}

fn llen(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    db.read(args[1]).map(|list| reply.count(list.map_or(0, List::count)))
}

fn resolve(list: &List, index: &[u8]) -> Outcome<Option<usize>> {
    let (index, length) = (int(index)?, list.count() as i64);
    Ok(Some(if index < 0 { index + length } else { index })
        .filter(|index| (0..length).contains(index))
        .map(|index| index as usize))
}

fn lindex(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    match db.read(args[1])? {
        Some(list) => reply
            .bulk_or_null(resolve(list, args[2])?.and_then(|index| list.iter_from(index).next())),
        None => reply.null(),
    }
    Ok(())
}

fn lrange(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (first, last, list) = (int(args[2])?, int(args[3])?, db.read(args[1])?);
    let range = arguments::index_range(first, last, list.map_or(0, List::count));
    reply.array(range.len());
    if let Some(list) = list {
        list.iter_from(range.start).take(range.len()).for_each(|element| reply.bulk(element));
    }
    Ok(())
}

/// The indexes of an element among the `limit` nearest to an end, the nearest first.
fn indexes<'a>(
    list: &'a List,
    wanted: &'a [u8],
    end: End,
    limit: usize,
) -> impl Iterator<Item = usize> + 'a {
    let elements: Box<dyn Iterator<Item = (usize, &[u8])>> = match end {
        End::Left => Box::new(list.iter_from(0).enumerate()),
        End::Right => Box::new((0..list.count()).rev().zip(list.iter_reversed())),
    };
    elements.take(limit).filter(move |(_, element)| *element == wanted).map(|(index, _)| index)
}

fn lpos(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (mut options, mut rank, mut count, mut limit) = (Options::new(&args[3..]), 1, None, 0);
    while let Some(word) = options.keyword() {
        match &*word {
            "rank" => rank = arguments::int_in(options.value()?, -i64::MAX..=i64::MAX)?,
            "count" => {
                count =
                    Some(arguments::at_least(options.value()?, 0, "ERR COUNT can't be negative")?)
            }
            "maxlen" => {
                limit = arguments::at_least(options.value()?, 0, "ERR MAXLEN can't be negative")?
            }
            _ => return Err(Stop::SYNTAX),
        }
        if rank == 0 {
            return fail(
                "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... or use negative to start from the end of the list",
            );
        }
    }
    let end = if rank < 0 { End::Right } else { End::Left };
    let found = db
        .read(args[1])?
        .into_iter()
        .flat_map(|list| indexes(list, args[2], end, unlimited_if_zero(limit)));
    let found: Vec<_> = found
        .skip(rank.unsigned_abs() as usize - 1)
        .take(count.map_or(1, unlimited_if_zero))
        .collect();
    match count {
        Some(_) => reply.array(found.len()),
        None if found.is_empty() => reply.null(),
        None => {}
    }
    found.into_iter().for_each(|index| reply.count(index));
    Ok(())
}

fn lset(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let list = db.write(args[1])?.ok_or(Stop::NO_SUCH_KEY)?;
    let index = resolve(list, args[2])?.ok_or(Stop::fixed("ERR index out of range"))?;
    list.remove(index..index + 1);
    list.insert(index, args[3]);
    db.changed(args[1], Class::LIST, "lset");
    reply.ok();
    Ok(())
}

fn linsert(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let distance = ["before", "after"]
        .iter()
        .position(|word| *word == &*keyword(args[2]))
        .ok_or(Stop::SYNTAX)?;
    let list = db.write::<List>(args[1])?;
    let pivot =
        list.as_ref().and_then(|list| list.iter_from(0).position(|element| element == args[3]));
    match (list, pivot) {
        (None, _) => reply.int(0),
        (Some(_), None) => reply.int(-1),
        (Some(list), Some(pivot)) => {
            list.insert(pivot + distance, args[4]);
            reply.count(list.count());
            db.changed(args[1], Class::LIST, "linsert");
        }
    }
    Ok(())
}

fn lrem(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let count = arguments::int_in(args[2], -i64::MAX..=i64::MAX)?;
    let (end, most) = (
        if count < 0 { End::Right } else { End::Left },
        unlimited_if_zero(count.unsigned_abs() as usize),
    );
    let (mut removed, mut lowest, mut highest) = (0, usize::MAX, 0);
    if let Some(list) = db.write(args[1])? {
        for index in indexes(list, args[3], end, usize::MAX).take(most) {
            (removed, lowest, highest) = (removed + 1, lowest.min(index), highest.max(index));
        }
        if removed > 0 {
            list.remove_equal(lowest..highest + 1, args[3]);
            db.shrunk(args[1], Class::LIST, "lrem");
        }
    }
    reply.count(removed);
    Ok(())
}

fn ltrim(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (first, last) = (int(args[2])?, int(args[3])?);
    if let Some(list) = db.write::<List>(args[1])? {
        let kept = arguments::index_range(first, last, list.count());
        list.remove(kept.end..list.count());
        list.remove(0..kept.start);
        db.shrunk(args[1], Class::LIST, "ltrim");
    }
    reply.ok();
    Ok(())
}

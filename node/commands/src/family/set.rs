//! Sets.

use slotwise_keyspace::value::{Set, Typed};

use super::prelude::*;
use super::sampling::{self, Sample};

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("sadd", -3, "write denyoom fast @set ^2", "1 RW insert", "Adds members.", |db, args, reply| add(db, args[1], &args[2..]).map(|added| reply.count(added))),
    Row("srem", -3, "write fast @set ^2", "1 RW delete", "Removes members.", |db, args, reply| remove(db, args[1], &args[2..], "srem").map(|removed| reply.count(removed))),
    Row("smove", 4, "write fast @set", "1 RW access delete; 2 RW insert", "Moves a member from one set to another.", smove),
    Row("spop", -2, "write fast @set !nondeterministic_output", "1 RW access delete", "Takes random members.", spop),
    Row("scard", 2, "readonly fast @set", "1 RO", "Counts the members.", scard),
    Row("sismember", 3, "readonly fast @set ^2", "1 RO", "Tells whether something is a member.", sismember),
    Row("smismember", -3, "readonly fast @set ^2", "1 RO access", "Tells which of several things are members.", smismember),
    Row("smembers", 2, "readonly @set !nondeterministic_output_order", "1 RO access", "Returns all members.", smembers),
    Row("srandmember", -2, "readonly @set !nondeterministic_output", "1 RO access", "Returns random members.", srandmember),
    Row("sscan", -3, "readonly @set !nondeterministic_output", "1 RO access", "Walks the members a few at a time.", super::scan::set),
    Row("sinter", -2, "readonly @set !nondeterministic_output_order", "1..-1 RO access", "Returns the intersection of sets.", |db, args, reply| show(db, args, reply, intersection)),
    Row("sunion", -2, "readonly @set !nondeterministic_output_order", "1..-1 RO access", "Returns the union of sets.", |db, args, reply| show(db, args, reply, union)),
    Row("sdiff", -2, "readonly @set !nondeterministic_output_order", "1..-1 RO access", "Returns what only the first set has.", |db, args, reply| show(db, args, reply, difference)),
    Row("sinterstore", -3, "write denyoom @set", "1 OW update; 2..-1 RO access", "Stores the intersection of sets.", |db, args, reply| store(db, args, reply, intersection, "sinterstore")),
    Row("sunionstore", -3, "write denyoom @set", "1 OW update; 2..-1 RO access", "Stores the union of sets.", |db, args, reply| store(db, args, reply, union, "sunionstore")),
    Row("sdiffstore", -3, "write denyoom @set", "1 OW update; 2..-1 RO access", "Stores what only the first set has.", |db, args, reply| store(db, args, reply, difference, "sdiffstore")),
    Row("sintercard", -3, "readonly @set", "#1 RO access", "Counts the intersection of sets.", sintercard),
];

fn add(db: &mut Store, key: &[u8], members: Args) -> Outcome<usize> {
    let set = db.write_or_create::<Set>(key)?;
    let added = members.iter().filter(|member| set.insert(member)).count();
    if added > 0 {
        db.changed(key, Class::SET, "sadd");
    }
    Ok(added)
}

fn remove(db: &mut Store, key: &[u8], members: Args, event: &'static str) -> Outcome<usize> {
    let removed = db
        .write::<Set>(key)?
        .map_or(0, |set| members.iter().filter(|member| set.remove(member)).count());
    if removed > 0 {
        db.shrunk(key, Class::SET, event);
    }
    Ok(removed)
}

fn smove(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let found = db.inspect::<Set>(args[1])?.map(|source| source.contains(args[3]));
    if found.is_some() {
        db.inspect::<Set>(args[2])?;
    }
    if found == Some(true) && args[1] != args[2] {
        remove(db, args[1], &args[3..], "srem")?;
        add(db, args[2], &args[3..])?;
    }
    reply.int((found == Some(true)).into());
    Ok(())
}

/// The members in the shape that sampling takes.
fn bare(member: &[u8]) -> (&[u8], ()) {
    (member, ())
}

fn spop(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let count = match args {
        [_, _] => None,
        [_, _, count] => Some(arguments::count(count)?),
        _ => return Err(Stop::SYNTAX),
    };
    let choose = |set: &Set| {
        let chosen =
            sampling::distinct(count.unwrap_or(1), set.count(), set.iter().map(bare), || {
                set.random().map(bare)
            });
        chosen.into_iter().map(|(member, ())| member.to_vec()).collect::<Vec<_>>()
    };
    let chosen = db.inspect(args[1])?.map(choose).unwrap_or_default();
    let chosen: Vec<&[u8]> = chosen.iter().map(Vec::as_slice).collect();
    remove(db, args[1], &chosen, "spop")?;
    for members in chosen.chunks(1024) {
        db.replicate(&[&[b"SREM", args[1]], members].concat());
    }
    match count {
        Some(_) => members(reply, chosen.len(), chosen),
        None => reply.bulk_or_null(chosen.first()),
    }
    Ok(())
}

fn members<'a>(reply: &mut Reply, count: usize, members: impl IntoIterator<Item = &'a [u8]>) {
    reply.set(count);
    members.into_iter().for_each(|member| reply.bulk(member));
}

fn scard(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    db.read(args[1]).map(|set| reply.count(set.map_or(0, Set::count)))
}

fn sismember(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let set = db.read::<Set>(args[1])?;
    args[2..]
        .iter()
        .for_each(|member| reply.int(set.is_some_and(|set| set.contains(member)).into()));
    Ok(())
}

fn smismember(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.array(args.len() - 2);
    sismember(db, args, reply)
}

fn smembers(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    db.read(args[1])
        .map(|set| members(reply, set.map_or(0, Set::count), set.into_iter().flat_map(Set::iter)))
}

fn srandmember(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    if args.len() > 3 {
        return Err(Stop::SYNTAX);
    }
    let sample = (args.len() > 2).then(|| Sample::parse(&args[2..], None)).transpose()?;
    match (db.read::<Set>(args[1])?, sample) {
        (set, None) => reply.bulk_or_null(set.and_then(Set::random)),
        (None, Some(_)) => reply.array(0),
        (Some(set), Some(sample)) => {
            sample.answer(
                reply,
                (set.count(), set.iter().map(bare)),
                || set.random().map(bare),
                |_, ()| {},
            )?;
        }
    }
    Ok(())
}

/// The members of a combination of sets, perhaps with repeats.
type Members<'a> = Box<dyn Iterator<Item = &'a [u8]> + 'a>;
type Operation = fn(&[Option<Set>]) -> Members;

fn intersection(sets: &[Option<Set>]) -> Members<'_> {
    let smallest = sets.iter().min_by_key(|set| set.as_ref().map_or(0, Set::count));
    let candidates = smallest.into_iter().flatten().flat_map(Set::iter);
    Box::new(candidates.filter(|member| sets.iter().flatten().all(|set| set.contains(member))))
}

fn union(sets: &[Option<Set>]) -> Members<'_> {
    Box::new(sets.iter().flatten().flat_map(Set::iter))
}

fn difference(sets: &[Option<Set>]) -> Members<'_> {
    Box::new(
        union(&sets[..1])
            .filter(|member| !sets[1..].iter().flatten().any(|set| set.contains(member))),
    )
}

fn combine(db: &mut Store, name: &[u8], keys: Args, operation: Operation) -> Outcome<Set> {
    let mut result = Set::new(name);
    operation(&db.read_all(keys)?).for_each(|member| _ = result.insert(member));
    Ok(result)
}

fn show(db: &mut Store, args: Args, reply: &mut Reply, operation: Operation) -> Outcome {
    combine(db, b"", &args[1..], operation).map(|set| members(reply, set.count(), set.iter()))
}

fn store(
    db: &mut Store,
    args: Args,
    reply: &mut Reply,
    operation: Operation,
    event: &'static str,
) -> Outcome {
    let result = combine(db, args[1], &args[2..], operation)?;
    reply.count(result.count());
    db.put_result(args[1], result, Class::SET, event);
    Ok(())
}

fn sintercard(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let count = arguments::at_least(args[1], 1, "ERR numkeys should be greater than 0")?;
    let (mut options, mut limit) = (Options::new(&args[2..]), 0);
    let keys = options
        .values(count)
        .or(fail("ERR Number of keys can't be greater than number of args"))?;
    while options.accept("limit") {
        limit = arguments::at_least(options.value()?, 0, "ERR LIMIT can't be negative")?;
    }
    options.end()?;
    reply
        .count(intersection(&db.read_all(keys)?).take(arguments::unlimited_if_zero(limit)).count());
    Ok(())
}

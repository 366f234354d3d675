//! Hashes.

use rustc_apfloat::Float;
use slotwise_keyspace::value::Hash;

use super::prelude::*;
use super::sampling::Sample;
use crate::long_double;

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("hset", -4, "write denyoom fast @hash ^2", "1 RW update", "Sets fields, and counts the new ones.", hset),
    Row("hmset", -4, "write denyoom fast @hash ^2", "1 RW update", "Sets fields.", hmset),
    Row("hsetnx", 4, "write denyoom fast @hash ^2", "1 RW insert", "Sets a field that does not exist yet.", hsetnx),
    Row("hget", 3, "readonly fast @hash ^2", "1 RO access", "Returns the value of a field.", hget),
    Row("hmget", -3, "readonly fast @hash ^2", "1 RO access", "Returns the values of several fields.", hmget),
    Row("hgetall", 2, "readonly @hash !nondeterministic_output_order", "1 RO access", "Returns all fields and values.", hgetall),
    Row("hkeys", 2, "readonly @hash !nondeterministic_output_order", "1 RO access", "Returns all fields.", |db, args, reply| list(db, args, reply, |field, _| field)),
    Row("hvals", 2, "readonly @hash !nondeterministic_output_order", "1 RO access", "Returns all values.", |db, args, reply| list(db, args, reply, |_, value| value)),
    Row("hdel", -3, "write fast @hash ^2", "1 RW delete", "Removes fields.", hdel),
    Row("hlen", 2, "readonly fast @hash", "1 RO", "Counts the fields.", hlen),
    Row("hstrlen", 3, "readonly fast @hash ^2", "1 RO", "Returns the length of a field's value.", hstrlen),
    Row("hexists", 3, "readonly fast @hash ^2", "1 RO", "Tells whether a field exists.", hexists),
    Row("hincrby", 4, "write denyoom fast @hash ^2", "1 RW access update", "Adds to the integer in a field.", hincrby),
    Row("hincrbyfloat", 4, "write denyoom fast @hash ^2", "1 RW access update", "Adds to the decimal number in a field.", hincrbyfloat),
    Row("hrandfield", -2, "readonly @hash !nondeterministic_output", "1 RO access", "Returns random fields.", hrandfield),
    Row("hscan", -3, "readonly @hash !nondeterministic_output", "1 RO access", "Walks the fields a few at a time.", super::scan::hash),
];

/// Returns how many fields are new.
fn set_fields(db: &mut Store, args: Args, command: &str) -> Outcome<usize> {
    let (pairs, []) = args[2..].as_chunks() else { return Err(Stop::arity(command)) };
    let hash = db.write_or_create::<Hash>(args[1])?;
    let added = pairs.iter().filter(|[field, value]| hash.insert(field, value)).count();
    db.changed(args[1], Class::HASH, "hset");
    Ok(added)
}

fn hset(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    set_fields(db, args, "hset").map(|added| reply.count(added))
}

fn hmset(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    set_fields(db, args, "hmset").map(|_| reply.ok())
}

fn old_value<'a>(db: &'a mut Store, args: Args) -> Outcome<Option<&'a [u8]>> {
    Ok(db.inspect::<Hash>(args[1])?.and_then(|hash| hash.get(args[2])))
}

fn hsetnx(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.count(if old_value(db, args)?.is_some() { 0 } else { set_fields(db, args, "hsetnx")? });
    Ok(())
}

fn value<'a>(db: &'a mut Store, args: Args) -> Outcome<Option<&'a [u8]>> {
    Ok(db.read::<Hash>(args[1])?.and_then(|hash| hash.get(args[2])))
}

fn hget(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    value(db, args).map(|value| reply.bulk_or_null(value))
}

fn hstrlen(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    value(db, args).map(|value| reply.count(value.map_or(0, <[u8]>::len)))
}

fn hexists(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    value(db, args).map(|value| reply.int(value.is_some().into()))
}

fn hmget(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let hash = db.read::<Hash>(args[1])?;
    reply.array(args.len() - 2);
    args[2..].iter().for_each(|field| reply.bulk_or_null(hash.and_then(|hash| hash.get(field))));
    Ok(())
}

fn hgetall(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let hash = db.read(args[1])?;
    reply.map(hash.map_or(0, Hash::count));
    for (field, value) in hash.into_iter().flat_map(Hash::iter) {
        reply.bulk(field);
        reply.bulk(value);
    }
    Ok(())
}

fn list(
    db: &mut Store,
    args: Args,
    reply: &mut Reply,
    pick: for<'a> fn(&'a [u8], &'a [u8]) -> &'a [u8],
) -> Outcome {
    let hash = db.read(args[1])?;
    reply.array(hash.map_or(0, Hash::count));
    hash.into_iter().flat_map(Hash::iter).for_each(|(field, value)| reply.bulk(pick(field, value)));
    Ok(())
}

fn hdel(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let removed = db
        .write::<Hash>(args[1])?
        .map_or(0, |hash| args[2..].iter().filter(|field| hash.remove(field)).count());
    if removed > 0 {
        db.shrunk(args[1], Class::HASH, "hdel");
    }
    reply.count(removed);
    Ok(())
}

fn hlen(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    db.read(args[1]).map(|hash| reply.count(hash.map_or(0, Hash::count)))
}

fn hincrby(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let increment = int(args[3])?;
    let old = arguments::int_or(
        old_value(db, args)?.unwrap_or(b"0"),
        "ERR hash value is not an integer",
    )?;
    let sum = old.checked_add(increment).ok_or(super::string::OVERFLOW)?;
    db.write_or_create::<Hash>(args[1])?
        .insert(args[2], itoa::Buffer::new().format(sum).as_bytes());
    db.changed(args[1], Class::HASH, "hincrby");
    reply.int(sum);
    Ok(())
}

fn hincrbyfloat(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let increment = long_double::parse(args[3]).ok_or(Stop::NOT_FLOAT)?;
    if !increment.is_finite() {
        return fail("ERR value is NaN or Infinity");
    }
    let old = long_double::parse(old_value(db, args)?.unwrap_or(b"0"));
    let sum =
        long_double::add(old.ok_or(Stop::fixed("ERR hash value is not a float"))?, increment)?;
    db.write_or_create::<Hash>(args[1])?.insert(args[2], sum.as_bytes());
    db.changed(args[1], Class::HASH, "hincrbyfloat");
    db.replicate(&[b"HSET", args[1], args[2], sum.as_bytes()]);
    reply.bulk(sum);
    Ok(())
}

fn hrandfield(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let sample =
        (args.len() > 2).then(|| Sample::parse(&args[2..], Some("withvalues"))).transpose()?;
    match (db.read::<Hash>(args[1])?, sample) {
        (hash, None) => reply.bulk_or_null(hash.and_then(Hash::random).map(|(field, _)| field)),
        (None, Some(_)) => reply.array(0),
        (Some(hash), Some(sample)) => {
            sample.answer(reply, (hash.count(), hash.iter()), || hash.random(), Reply::bulk)?
        }
    }
    Ok(())
}

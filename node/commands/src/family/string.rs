//! Strings and counters.

use slotwise_keyspace::value::Text;
use slotwise_keyspace::{Entry, Millis};

use super::deadline::Unit;
use super::prelude::*;
use crate::long_double;

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("get", 2, "readonly fast @string", "1 RO access", "Returns a string.", get),
    Row("set", -3, "write denyoom @string", "1 RW access update variable_flags", "Stores a string, perhaps on a condition or with a deadline.", set),
    Row("setnx", 3, "write denyoom fast @string", "1 OW insert", "Stores a string if the key is free.", msetnx),
    Row("setex", 4, "write denyoom @string", "1 OW update", "Stores a string for some seconds.", |db, args, reply| set_for(db, args, reply, Unit::SECONDS)),
    Row("psetex", 4, "write denyoom @string", "1 OW update", "Stores a string for some milliseconds.", |db, args, reply| set_for(db, args, reply, Unit::MILLIS)),
    Row("getset", 3, "write denyoom fast @string", "1 RW access update", "Stores a string and returns the old one.", getset),
    Row("getdel", 2, "write fast @string", "1 RW access delete", "Returns a string and deletes it.", getdel),
    Row("getex", -2, "write fast @string", "1 RW access update", "Returns a string and changes its deadline.", getex),
    Row("mget", -2, "readonly fast @string !request_policy:multi_shard", "1..-1 RO access", "Returns several strings.", mget),
    Row("mset", -3, "write denyoom @string !request_policy:multi_shard !response_policy:all_succeeded", "1..-1/2 OW update", "Stores several strings.", mset),
    Row("msetnx", -3, "write denyoom @string", "1..-1/2 OW insert", "Stores several strings if all their keys are free.", msetnx),
    Row("incr", 2, "write denyoom fast @string", "1 RW access update", "Adds one to an integer.", |db, args, reply| add(db, args[1], 1, reply)),
    Row("decr", 2, "write denyoom fast @string", "1 RW access update", "Subtracts one from an integer.", |db, args, reply| add(db, args[1], -1, reply)),
    Row("incrby", 3, "write denyoom fast @string", "1 RW access update", "Adds to an integer.", |db, args, reply| add(db, args[1], int(args[2])?, reply)),
    Row("decrby", 3, "write denyoom fast @string", "1 RW access update", "Subtracts from an integer.", decrby),
    Row("incrbyfloat", 3, "write denyoom fast @string", "1 RW access update", "Adds to a decimal number.", incrbyfloat),
    Row("append", 3, "write denyoom fast @string", "1 RW insert", "Adds bytes to the end of a string.", append),
    Row("strlen", 2, "readonly fast @string", "1 RO", "Returns the length of a string.", strlen),
    Row("getrange", 4, "readonly @string", "1 RO access", "Returns a part of a string.", getrange),
    Row("substr", 4, "readonly @string", "1 RO access", "The old name of GETRANGE.", getrange),
    Row("setrange", 4, "write denyoom @string", "1 RW update", "Overwrites a part of a string.", setrange),
    Row("lcs", -3, "readonly @string", "1..1 RO access", "Finds the longest common subsequence of two strings.", super::lcs::lcs),
];

pub const OVERFLOW: Stop = Stop::fixed("ERR increment or decrement would overflow");

fn get(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    match db.read::<Text>(args[1])? {
        Some(value) => reply.shared_bulk(value),
        None => reply.null(),
    }
    Ok(())
}

#[derive(Default)]
struct SetOptions<'a> {
    /// Whether the key must exist, or must not.
    exists: Option<bool>,
    get: bool,
    /// KEEPTTL for SET, and PERSIST for GETEX.
    untimed: bool,
    time: Option<(Unit, &'a [u8])>,
}

impl<'a> SetOptions<'a> {
    fn parse(args: Args<'a>, for_set: bool) -> Outcome<SetOptions<'a>> {
        let (mut options, mut parsed) = (Options::new(args), SetOptions::default());
        while let Some(word) = options.keyword() {
            match (&*word, for_set) {
                ("nx", true) if parsed.exists != Some(true) => parsed.exists = Some(false),
                ("xx", true) if parsed.exists != Some(false) => parsed.exists = Some(true),
                ("get", true) => parsed.get = true,
                ("keepttl", true) | ("persist", false) if parsed.time.is_none() => {
                    parsed.untimed = true
                }
                (word, _) => {
                    let unit = Unit::named(word)
                        .filter(|&unit| parsed.time.is_none_or(|(other, _)| other == unit));
                    parsed.time = Some((
                        unit.filter(|_| !parsed.untimed).ok_or(Stop::SYNTAX)?,
                        options.value()?,
                    ));
                }
            }
        }
        Ok(parsed)
    }

    fn deadline(&self, db: &Store, args: Args) -> Outcome<Option<Millis>> {
        self.time.map(|(unit, amount)| unit.future_deadline(db, amount, args[0])).transpose()
    }
}

fn set(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (key, value) = (args[1], args[2]);
    if args.len() == 3 {
        store(db, key, value, None);
        reply.ok();
        return Ok(());
    }
    let options = SetOptions::parse(&args[3..], true)?;
    let deadline = options.deadline(db, args)?;
    if options.get {
        get(db, args, reply)?;
    }
    let old = db.peek(key).map(Entry::deadline);
    let allowed = options.exists.is_none_or(|exists| exists == old.is_some());
    match deadline {
        _ if !allowed => {}
        Some(deadline) => store_until(db, key, value, deadline),
        None => store(db, key, value, old.flatten().filter(|_| options.untimed)),
    }
    match (options.get, allowed) {
        (true, _) => {}
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    Ok(())
}

#[inline]
fn store(db: &mut Store, key: &[u8], value: &[u8], deadline: Option<Millis>) {
    let entry = match &db.arrived_in {
        Some(buffer) => Entry::string_within(buffer, key, value, deadline),
        None => Entry::string(key, value, deadline),
    };
    db.put(key, entry);
    db.changed(key, Class::STRING, "set");
}

fn store_until(db: &mut Store, key: &[u8], value: &[u8], deadline: Millis) {
    if db.is_past(deadline) {
        return super::deadline::apply(db, key, deadline);
    }
    store(db, key, value, Some(deadline));
    db.notify(key, Class::GENERIC, "expire");
    db.replicate(&[b"SET", key, value, b"PXAT", itoa::Buffer::new().format(deadline).as_bytes()]);
}

fn set_for(db: &mut Store, args: Args, reply: &mut Reply, unit: Unit) -> Outcome {
    store_until(db, args[1], args[3], unit.future_deadline(db, args[2], args[0])?);
    reply.ok();
    Ok(())
}

fn getset(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    get(db, args, reply)?;
    store(db, args[1], args[2], None);
    Ok(())
}

fn getdel(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    get(db, args, reply)?;
    if db.delete(args[1]) {
        db.replicate(&[b"DEL", args[1]]);
    }
    Ok(())
}

fn getex(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let options = SetOptions::parse(&args[2..], false)?;
    get(db, args, reply)?;
    if db.peek(args[1]).is_none() {
        return Ok(());
    }
    if let Some(deadline) = options.deadline(db, args)? {
        super::deadline::apply(db, args[1], deadline);
    } else if options.untimed && super::deadline::remove(db, args[1]) {
        db.replicate(&[b"PERSIST", args[1]]);
    }
    Ok(())
}

fn mget(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.array(args.len() - 1);
    for key in &args[1..] {
        reply.bulk_or_null(db.read(key).ok().flatten().map(Text::bytes));
    }
    Ok(())
}

fn pairs<'a>(args: Args<'a>, command: &str) -> Outcome<&'a [[&'a [u8]; 2]]> {
    let (pairs, []) = args[1..].as_chunks() else { return Err(Stop::arity(command)) };
    Ok(pairs)
}

fn mset(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    pairs(args, "mset")?.iter().for_each(|[key, value]| store(db, key, value, None));
    reply.ok();
    Ok(())
}

fn msetnx(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let pairs = pairs(args, "msetnx")?;
    let free = pairs.iter().all(|[key, _]| db.peek(key).is_none());
    if free {
        pairs.iter().for_each(|[key, value]| store(db, key, value, None));
    }
    reply.int(free.into());
    Ok(())
}

fn add(db: &mut Store, key: &[u8], increment: i64, reply: &mut Reply) -> Outcome {
    let mut digits = itoa::Buffer::new();
    let sum = if let Some(value) = db.write::<Text>(key)? {
        let sum = int(value.bytes())?.checked_add(increment).ok_or(OVERFLOW)?;
        value.set(digits.format(sum).as_bytes());
        sum
    } else {
        db.put(key, Entry::string(key, digits.format(increment).as_bytes(), None));
        increment
    };
    db.changed(key, Class::STRING, "incrby");
    reply.int(sum);
    Ok(())
}

fn decrby(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    add(
        db,
        args[1],
        int(args[2])?.checked_neg().ok_or(Stop::fixed("ERR decrement would overflow"))?,
        reply,
    )
}

fn incrbyfloat(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let parse = |text| long_double::parse(text).ok_or(Stop::NOT_FLOAT);
    let sum =
        long_double::add(parse(db.inspect(args[1])?.map_or(b"0", Text::bytes))?, parse(args[2])?)?;
    db.write_or_create::<Text>(args[1])?.set(sum.as_bytes());
    db.changed(args[1], Class::STRING, "incrbyfloat");
    db.replicate(&[b"SET", args[1], sum.as_bytes(), b"KEEPTTL"]);
    reply.bulk(sum);
    Ok(())
}

fn append(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let offset = db.inspect::<Text>(args[1])?.map_or(0, |value| value.bytes().len());
    reply.count(overwrite(db, args[1], offset, args[2], "append")?);
    Ok(())
}

fn setrange(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let offset = usize::try_from(int(args[2])?).or(fail("ERR offset is out of range"))?;
    let length = db.inspect::<Text>(args[1])?.map_or(0, |value| value.bytes().len());
    reply.count(if args[3].is_empty() {
        length
    } else {
        overwrite(db, args[1], offset, args[3], "setrange")?
    });
    Ok(())
}

/// Returns the new length.
fn overwrite(
    db: &mut Store,
    key: &[u8],
    offset: usize,
    bytes: &[u8],
    event: &'static str,
) -> Outcome<usize> {
    let end = offset + bytes.len();
    if end > db.max_string() {
        return fail("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
    }
    let value = db.write_or_create::<Text>(key)?.padded(end);
    value[offset..end].copy_from_slice(bytes);
    let length = value.len();
    db.changed(key, Class::STRING, event);
    Ok(length)
}

fn strlen(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.count(db.read::<Text>(args[1])?.map_or(0, |value| value.bytes().len()));
    Ok(())
}

/// As `index_range`, except that an end before the start of the string counts as its first unit.
pub fn string_range(first: i64, last: i64, length: usize) -> std::ops::Range<usize> {
    arguments::index_range(first, last.max(-(length as i64)), length)
}

fn getrange(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (first, last) = (int(args[2])?, int(args[3])?);
    let bytes = db.read(args[1])?.map_or(&[][..], Text::bytes);
    reply.bulk(if first < 0 && first > last {
        &[]
    } else {
        &bytes[string_range(first, last, bytes.len())]
    });
    Ok(())
}

//! Commands for keys of any type.

use slotwise_keyspace::{Entry, Layout};
use slotwise_resp::glob;

use super::prelude::*;
use super::{dump, object, scan, sort};

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("del", -2, "write @keyspace !request_policy:multi_shard !response_policy:agg_sum", "1..-1 RM delete", "Deletes keys. Large values are freed in the background.", del),
    Row("unlink", -2, "write fast @keyspace !request_policy:multi_shard !response_policy:agg_sum", "1..-1 RM delete", "The same as DEL.", del),
    Row("exists", -2, "readonly fast @keyspace !request_policy:multi_shard !response_policy:agg_sum", "1..-1 RO", "Counts the keys that exist.", exists),
    Row("touch", -2, "readonly fast @keyspace !request_policy:multi_shard !response_policy:agg_sum", "1..-1 RO", "Marks keys as used.", touch),
    Row("type", 2, "readonly fast @keyspace", "1 RO", "Returns the type of a value.", type_of),
    Row("rename", 3, "write @keyspace", "1 RW access delete; 2 OW update", "Moves a value to another key.", rename),
    Row("renamenx", 3, "write fast @keyspace", "1 RW access delete; 2 OW insert", "Moves a value to a key that is free.", renamenx),
    Row("copy", -3, "write denyoom @keyspace", "1 RO access; 2 OW update", "Copies a value to another key.", copy),
    Row("move", 3, "write fast @keyspace", "1 RW access update", "Moves a key to another database.", move_key),
    Row("keys", 2, "readonly @keyspace @dangerous !request_policy:all_shards !nondeterministic_output_order", "", "Returns all keys that match a pattern.", keys),
    Row("scan", -2, "readonly @keyspace !nondeterministic_output !request_policy:special !response_policy:special", "", "Walks the keys a few at a time.", scan::keys),
    Row("randomkey", 1, "readonly @keyspace !request_policy:all_shards !response_policy:special !nondeterministic_output", "", "Returns some key.", randomkey),
    Row("dbsize", 1, "readonly fast @keyspace !request_policy:all_shards !response_policy:agg_sum", "", "Counts the keys.", dbsize),
    Row("sort", -2, "write denyoom @set @sortedset @list @dangerous", "1 RO access; ? RO access; ? OW update", "Sorts a list, set or sorted set, and may store the result.", |db, args, reply| sort::sort(db, args, reply, true)),
    Row("sort_ro", -2, "readonly @set @sortedset @list @dangerous", "1 RO access; ? RO access", "Sorts a list, set or sorted set.", |db, args, reply| sort::sort(db, args, reply, false)),
    Row("dump", 2, "readonly @keyspace !nondeterministic_output", "1 RO access", "Serialises a value.", dump::dump),
    Row("restore", -4, "write denyoom @keyspace @dangerous", "1 OW update", "Stores a serialised value.", dump::restore),
    Row("restore-asking", -4, "write denyoom asking @keyspace @dangerous", "1 OW update", "RESTORE into a slot that is being imported.", dump::restore),
    Row("object|encoding", 3, "readonly @keyspace !nondeterministic_output", "2 RO", "Returns Redis's name for the nearest form of a value.", object::show_encoding),
    Row("object|refcount", 3, "readonly @keyspace !nondeterministic_output", "2 RO", "Returns 1 for any value.", object::refcount),
    Row("object|idletime", 3, "readonly @keyspace !nondeterministic_output", "2 RO", "Returns the seconds since a key was used.", |db, args, reply| object::usage(db, args, reply, false)),
    Row("object|freq", 3, "readonly @keyspace !nondeterministic_output", "2 RO", "Returns a key's logarithmic count of uses.", |db, args, reply| object::usage(db, args, reply, true)),
];

const SAME: Stop = Stop::fixed("ERR source and destination objects are the same");

fn del(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.count(args[1..].iter().filter(|key| db.delete(key)).count());
    Ok(())
}

fn count_found(db: &mut Store, keys: Args, touches: bool) -> usize {
    let usual = std::mem::replace(&mut db.touches, touches);
    let found = keys.iter().filter(|key| db.find(key).is_some()).count();
    db.touches = usual;
    found
}

fn exists(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.count(count_found(db, &args[1..], false));
    Ok(())
}

fn touch(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.count(count_found(db, &args[1..], true));
    Ok(())
}

fn type_of(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.simple(db.peek(args[1]).map_or("none", |entry| entry.kind().name()));
    Ok(())
}

fn rename(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    db.peek(args[1]).ok_or(Stop::NO_SUCH_KEY)?;
    if args[1] != args[2] {
        let entry = db.take(args[1]).ok_or(Stop::NO_SUCH_KEY)?;
        db.put_anew(args[2], entry.copy_as(args[2], entry.deadline()));
        db.changed(args[1], Class::GENERIC, "rename_from");
        db.changed(args[2], Class::GENERIC, "rename_to");
    }
    reply.ok();
    Ok(())
}

fn renamenx(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    db.peek(args[1]).ok_or(Stop::NO_SUCH_KEY)?;
    let free = db.peek(args[2]).is_none();
    if free {
        rename(db, args, &mut Reply::default())?;
    }
    reply.int(free.into());
    Ok(())
}

fn copy(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (mut options, mut target, mut replace) = (Options::new(&args[3..]), db.selected, false);
    while let Some(word) = options.keyword() {
        match &*word {
            "replace" => replace = true,
            "db" if db.keyspace.layout() == Layout::Cluster => {
                if options.int()? != 0 {
                    return fail("ERR Copying to another database is not allowed in cluster mode");
                }
            }
            "db" => target = db.database_number(options.value()?)?,
            _ => return Err(Stop::SYNTAX),
        }
    }
    if target == db.selected && args[1] == args[2] {
        return Err(SAME);
    }
    let copy = db.find(args[1]).map(|entry| entry.copy_as(args[2], entry.deadline()));
    let copied = copy.is_some_and(|copy| place(db, target, args[2], copy, replace, "copy_to"));
    reply.int(copied.into());
    Ok(())
}

fn place(
    db: &mut Store,
    database: usize,
    key: &[u8],
    entry: Entry,
    replace: bool,
    event: &'static str,
) -> bool {
    db.in_database(database, |db| {
        let allowed = replace || db.peek(key).is_none();
        if allowed {
            db.put_anew(key, entry);
            db.changed(key, Class::GENERIC, event);
        }
        allowed
    })
}

fn move_key(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    if db.keyspace.layout() == Layout::Cluster {
        return fail("ERR MOVE is not allowed in cluster mode");
    }
    let (key, target) = (args[1], db.database_number(args[2])?);
    if target == db.selected {
        return Err(SAME);
    }
    let movable = db.in_database(target, |db| db.peek(key).is_none());
    let entry = if movable { db.take(key) } else { None };
    reply.int(entry.is_some().into());
    if let Some(entry) = entry {
        db.in_database(target, |db| db.put(key, entry));
        db.changed(key, Class::GENERIC, "move_from");
        db.in_database(target, |db| db.changed(key, Class::GENERIC, "move_to"));
    }
    Ok(())
}

fn keys(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let place = reply.placeholder();
    let found = db
        .database()
        .iter()
        .filter(|entry| glob::matches(args[1], entry.key()) && db.is_live(entry));
    let count = found.map(|entry| reply.bulk(entry.key())).count();
    reply.fill(place, Reply::array, count);
    Ok(())
}

fn randomkey(db: &mut Store, _: Args, reply: &mut Reply) -> Outcome {
    // A replica cannot delete what has expired, so the search needs an end.
    let mut key = None;
    for _ in 0..100 {
        key = db.database().random().map(|entry| entry.key().to_vec());
        if key.as_ref().is_none_or(|key| db.peek(key).is_some()) {
            break;
        }
    }
    reply.bulk_or_null(key);
    Ok(())
}

fn dbsize(db: &mut Store, _: Args, reply: &mut Reply) -> Outcome {
    reply.count(db.database().len());
    Ok(())
}

//! OBJECT: how a value is stored, and how much it is used.

use slotwise_keyspace::value::{Set, Text, Typed};
use slotwise_keyspace::{Entry, Kind};
use slotwise_resp::number::parse_int;

use super::prelude::*;

/// Redis's name for the nearest of its forms.
pub fn encoding(entry: &Entry) -> &'static str {
    let string = Text::of(entry).map(Text::bytes).unwrap_or_default();
    match (entry.kind(), entry.is_large()) {
        (Kind::String, _) if parse_int(string).is_some() => "int",
        (Kind::String, _) if string.len() <= 44 => "embstr",
        (Kind::String, _) => "raw",
        (Kind::Stream, _) => "stream",
        (Kind::Set, false)
            if Set::of(entry)
                .into_iter()
                .flat_map(Set::iter)
                .all(|member| parse_int(member).is_some()) =>
        {
            "intset"
        }
        (_, false) => "listpack",
        (Kind::List, true) => "quicklist",
        (Kind::SortedSet, true) => "skiplist",
        (Kind::Set | Kind::Hash, true) => "hashtable",
    }
}

pub fn show_encoding(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.bulk_or_null(db.peek(args[2]).map(encoding));
    Ok(())
}

pub fn refcount(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    match db.peek(args[2]) {
        Some(_) => reply.int(1),
        None => reply.null(),
    }
    Ok(())
}

pub fn usage(db: &mut Store, args: Args, reply: &mut Reply, frequency: bool) -> Outcome {
    const NOTE: &str = "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";
    let usage = db.usage();
    match (db.peek(args[2]).map(Entry::usage), frequency, usage.lfu) {
        (None, ..) => reply.null(),
        (Some(bits), true, true) => reply.int(usage.frequency(bits).into()),
        (Some(bits), false, false) => reply.int(usage.idle_seconds(bits).into()),
        (_, true, false) => {
            return fail(format!(
                "ERR An LFU maxmemory policy is not selected, access frequency not tracked. {NOTE}"
            ));
        }
        (_, false, true) => {
            return fail(format!(
                "ERR An LFU maxmemory policy is selected, idle time not tracked. {NOTE}"
            ));
        }
    }
    Ok(())
}

//! XINFO and XPENDING.

use slotwise_keyspace::value::Stream;
use slotwise_keyspace::value::stream::{Group, Log, StreamId};

use super::{id, no_group, no_key_or_group, progress, write_id, write_record, write_records};
use crate::family::prelude::*;

fn log<'a>(db: &'a mut Store, key: &[u8]) -> Outcome<&'a Log> {
    Ok(db.read::<Stream>(key)?.ok_or(Stop::NO_SUCH_KEY)?)
}

fn write_progress(reply: &mut Reply, log: &Log, group: &Group) {
    write_id(reply.field("last-delivered-id"), group.last_id);
    for (name, value) in [
        ("entries-read", group.entries_read.map(|read| read as i64)),
        ("lag", progress::lag(log, group)),
    ] {
        match value {
            Some(value) => reply.field(name).int(value),
            None => reply.field(name).null(),
        }
    }
}

pub fn stream(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (log, mut options) = (log(db, args[2])?, Options::new(&args[3..]));
    let full = options.accept("full");
    let count = if full && options.rest.len() == 2 && options.accept("count") {
        options.int()?
    } else {
        -1
    };
    options.end().map_err(|_| Stop::subcommand_syntax(args))?;
    reply.map(if full { 9 } else { 10 });
    reply.field("length").int(log.count() as i64);
    reply.field("radix-tree-keys").count(log.blocks());
    reply.field("radix-tree-nodes").count(log.blocks() + 1);
    write_id(reply.field("last-generated-id"), log.last_id);
    write_id(reply.field("max-deleted-entry-id"), log.max_deleted_id);
    reply.field("entries-added").int(log.entries_added as i64);
    write_id(reply.field("recorded-first-entry-id"), log.first_id());
    if full {
        let count = count.try_into().map_or(10, arguments::unlimited_if_zero);
        write_records(reply.field("entries"), log.range(StreamId::MIN, StreamId::MAX).take(count));
        reply.field("groups").array(log.groups.len());
        log.groups
            .iter()
            .for_each(|(name, group)| write_group_in_full(reply, log, name, group, count));
        return Ok(());
    }
    reply.field("groups").count(log.groups.len());
    let (first, last) = (
        log.range(StreamId::MIN, StreamId::MAX).next(),
        log.range_reversed(StreamId::MIN, StreamId::MAX).next(),
    );
    for (name, record) in [("first-entry", first), ("last-entry", last)] {
        match record {
            Some(record) => write_record(reply.field(name), record),
            None => reply.field(name).null(),
        }
    }
    Ok(())
}

fn write_group_in_full(reply: &mut Reply, log: &Log, name: &[u8], group: &Group, count: usize) {
    let write_pending = |reply: &mut Reply,
                         ids: &mut dyn ExactSizeIterator<Item = &StreamId>,
                         with_consumer: bool| {
        reply.field("pel-count").count(ids.len());
        reply.field("pending").array(ids.len().min(count));
        for id in ids.take(count) {
            let pending = &group.pending()[id];
            reply.array(3 + usize::from(with_consumer));
            write_id(reply, *id);
            if with_consumer {
                reply.bulk(&pending.consumer);
            }
            reply.int(pending.delivered_at);
            reply.int(pending.deliveries as i64);
        }
    };
    reply.map(7);
    reply.field("name").bulk(name);
    write_progress(reply, log, group);
    write_pending(reply, &mut group.pending().keys(), true);
    reply.field("consumers").array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(5);
        reply.field("name").bulk(name);
        reply.field("seen-time").int(consumer.seen_at);
        reply.field("active-time").int(consumer.active_at.unwrap_or(-1));
        write_pending(reply, &mut consumer.pending().iter(), false);
    }
}

pub fn groups(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let log = log(db, args[2])?;
    reply.array(log.groups.len());
    for (name, group) in &log.groups {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").count(group.consumers().len());
        reply.field("pending").count(group.pending().len());
        write_progress(reply, log, group);
    }
    Ok(())
}

pub fn consumers(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let now = db.now();
    let group = log(db, args[2])?.group(args[3]).ok_or_else(|| no_group(args[2], args[3]))?;
    reply.array(group.consumers().len());
    for (name, consumer) in group.consumers() {
        reply.map(4);
        reply.field("name").bulk(name);
        reply.field("pending").count(consumer.pending().len());
        reply.field("idle").int(now.saturating_sub(consumer.seen_at).max(0));
        reply.field("inactive").int(consumer.active_at.map_or(-1, |time| now.saturating_sub(time)));
    }
    Ok(())
}

struct Listing<'a> {
    min_idle: i64,
    count: usize,
    first: StreamId,
    last: StreamId,
    consumer: Option<&'a [u8]>,
}

impl<'a> Listing<'a> {
    fn parse(args: Args<'a>) -> Outcome<Listing<'a>> {
        if !(3..=6).contains(&args.len()) {
            return Err(Stop::SYNTAX);
        }
        let mut options = Options::new(args);
        let min_idle = if options.accept("idle") { options.int()? } else { 0 };
        let (range, count) = (options.values(2)?, options.int()?.max(0) as usize);
        Ok(Listing {
            min_idle,
            count,
            first: id::range_start(range[0])?,
            last: id::range_end(range[1])?,
            consumer: options.value().ok(),
        })
    }

    fn write(&self, reply: &mut Reply, group: &Group, now: i64) {
        let ids: Box<dyn Iterator<Item = &StreamId>> = match self.consumer {
            Some(name) => Box::new(
                group
                    .consumers()
                    .get(name)
                    .into_iter()
                    .flat_map(|consumer| consumer.pending().range(self.first..)),
            ),
            None => Box::new(group.pending().range(self.first..).map(|(id, _)| id)),
        };
        let idle = |id: &StreamId| now.saturating_sub(group.pending()[id].delivered_at).max(0);
        let ids: Vec<_> = ids
            .take_while(|id| **id <= self.last)
            .filter(|id| idle(id) >= self.min_idle)
            .take(self.count)
            .collect();
        reply.array(ids.len());
        for id in ids {
            reply.array(4);
            write_id(reply, *id);
            reply.bulk(&group.pending()[id].consumer);
            reply.int(idle(id));
            reply.int(group.pending()[id].deliveries as i64);
        }
    }
}

pub fn xpending(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (now, listing) =
        (db.now(), (args.len() > 3).then(|| Listing::parse(&args[3..])).transpose()?);
    let group = db.read::<Stream>(args[1])?.and_then(|log| log.group(args[2]));
    let group = group.ok_or_else(|| no_key_or_group(args[1], args[2], ""))?;
    if let Some(listing) = listing {
        listing.write(reply, group, now);
        return Ok(());
    }
    reply.array(4);
    reply.count(group.pending().len());
    for end in [group.pending().first_key_value(), group.pending().last_key_value()] {
        reply.bulk_or_null(end.map(|(id, _)| id.to_string()));
    }
    let busy: Vec<_> =
        group.consumers().iter().filter(|(_, consumer)| !consumer.pending().is_empty()).collect();
    if busy.is_empty() {
        reply.null_array();
    } else {
        reply.array(busy.len());
        busy.into_iter().for_each(|(name, consumer)| {
            reply.bulks([name, consumer.pending().len().to_string().as_bytes()])
        });
    }
    Ok(())
}

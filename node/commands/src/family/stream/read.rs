//! XREAD and XREADGROUP.

use std::ops::Bound;
use std::time::Duration;

use slotwise_keyspace::Kind;
use slotwise_keyspace::value::Stream;
use slotwise_keyspace::value::stream::{Log, Record, StreamId, one_more};

use super::group::Member;
use super::{id, no_key_or_group, progress, write_id, write_record, write_records};
use crate::Block;
use crate::family::prelude::*;

#[derive(Default)]
struct Request<'a> {
    count: usize,
    block: Option<Option<Duration>>,
    group_and_consumer: Args<'a>,
    no_ack: bool,
    keys: Args<'a>,
    ids: Args<'a>,
}

impl<'a> Request<'a> {
    fn parse(db: &Store, args: Args<'a>, grouped: bool) -> Outcome<Request<'a>> {
        let (mut options, mut request) =
            (Options::new(&args[1..]), Request { count: usize::MAX, ..Request::default() });
        let only_grouped = |name| {
            fail(format!(
                "ERR The {name} option is only supported by XREADGROUP. You called XREAD instead."
            ))
        };
        loop {
            match &*options.keyword().ok_or(Stop::SYNTAX)? {
                "block" => {
                    request.block = Some(arguments::timeout_millis(options.value()?, db.now())?)
                }
                "count" => {
                    request.count = arguments::unlimited_if_zero(options.int()?.max(0) as usize)
                }
                "group" if grouped => request.group_and_consumer = options.values(2)?,
                "group" if options.has(2) => return only_grouped("GROUP"),
                "noack" if grouped => request.no_ack = true,
                "noack" => return only_grouped("NOACK"),
                "streams" if options.has(1) => break,
                _ => return Err(Stop::SYNTAX),
            }
        }
        if options.rest.len() % 2 == 1 {
            let (name, newest) = if grouped { ("xreadgroup", '>') } else { ("xread", '$') };
            return fail(format!(
                "ERR Unbalanced '{name}' list of streams: for each stream key an ID or '{newest}' must be specified."
            ));
        }
        (request.keys, request.ids) = options.rest.split_at(options.rest.len() / 2);
        Ok(request)
    }

    /// Lets `serve` answer for each key, and returns the block to enter if none did.
    fn answer(
        &self,
        reply: &mut Reply,
        mut serve: impl FnMut(usize, &mut Reply) -> Outcome<bool>,
    ) -> Outcome<Option<Block>> {
        let (place, mut served) = (reply.placeholder(), 0);
        for (index, key) in self.keys.iter().enumerate() {
            let start = reply.bytes().len();
            if !reply.is_resp3() {
                reply.array(2);
            }
            reply.bulk(key);
            if serve(index, reply)? {
                served += 1;
            } else {
                reply.truncate(start);
            }
        }
        if served > 0 {
            reply.fill(place, if reply.is_resp3() { Reply::map } else { Reply::array }, served);
            return Ok(None);
        }
        reply.null_array();
        Ok(self.block.map(|timeout| Block::on(self.keys, Kind::Stream, timeout)))
    }
}

fn after(log: &Log, id: StreamId) -> impl Iterator<Item = Record<'_>> {
    log.range(id, StreamId::MAX).skip_while(move |record| record.id == id)
}

pub fn xread(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let request = Request::parse(db, args, false)?;
    let mut positions = Vec::new();
    for (key, id) in request.keys.iter().zip(request.ids) {
        let last = db.read::<Stream>(key)?.map_or(StreamId::MIN, |log| log.last_id);
        positions.push(match *id {
            b"$" => last,
            b"+" => last.previous().unwrap_or(last),
            b">" => return fail("ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option."),
            id => id::exact(id)?,
        });
    }
    let block = request.answer(reply, |index, reply| {
        let log = db.inspect::<Stream>(request.keys[index])?;
        let mut records = log
            .into_iter()
            .flat_map(|log| after(log, positions[index]))
            .take(request.count)
            .peekable();
        Ok(records.peek().is_some().then(|| write_records(reply, records)).is_some())
    })?;
    let Some(block) = block else { return Ok(()) };
    // `$` must go on meaning the last id as of now.
    let head = args[..args.len() - positions.len()].iter().map(|argument| argument.to_vec());
    let retry = head.chain(positions.iter().map(|id| id.to_string().into_bytes())).collect();
    Err(Block { retry: Some(retry), ..block }.into())
}

pub fn xreadgroup(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let request = Request::parse(db, args, true)?;
    let &[group, consumer] = request.group_and_consumer else {
        return fail("ERR Missing GROUP option for XREADGROUP");
    };
    let mut positions = Vec::new();
    for (key, id) in request.keys.iter().zip(request.ids) {
        let found = db.read::<Stream>(key)?.and_then(|log| log.group(group));
        found.ok_or_else(|| no_key_or_group(key, group, " in XREADGROUP with GROUP option"))?;
        positions.push(match *id {
            b">" => None,
            b"$" => return fail("ERR The $ ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer by specifying a proper ID, or use the > ID to get new messages. The $ ID would just return an empty result set."),
            id => Some(id::exact(id)?),
        });
    }
    let block = request.answer(reply, |index, reply| {
        let member = Member { key: request.keys[index], group, consumer };
        member.arrive(db)?;
        match positions[index] {
            Some(position) => {
                read_history(db, member, position, request.count, reply).map(|()| true)
            }
            None => read_new(db, member, &request, reply),
        }
    })?;
    block.map_or(Ok(()), |block| Err(Block { needs_keys: true, ..block }.into()))
}

fn read_new(db: &mut Store, member: Member, request: &Request, reply: &mut Reply) -> Outcome<bool> {
    let group = member.group(db)?;
    let (mut position, mut read, mut ids) = (group.last_id, group.entries_read, Vec::new());
    let log = db.inspect::<Stream>(member.key)?.ok_or(Stop::NO_SUCH_KEY)?;
    let records = after(log, position).take(request.count).inspect(|record| {
        (read, position) = (progress::after_reading(log, read, position, record.id), record.id);
        ids.push(record.id);
    });
    write_records(reply, records);
    if ids.is_empty() {
        return Ok(false);
    }
    for id in ids.into_iter().filter(|_| !request.no_ack) {
        member.assign(db, id, db.now(), 1)?;
    }
    member.move_group(db, position, read).map(|()| true)
}

fn read_history(
    db: &mut Store,
    member: Member,
    position: StreamId,
    count: usize,
    reply: &mut Reply,
) -> Outcome {
    let (now, group) = (db.now(), member.group(db)?);
    let held = group.consumers()[member.consumer]
        .pending()
        .range((Bound::Excluded(position), Bound::Unbounded));
    let held: Vec<_> = held.take(count).map(|id| (*id, group.pending()[id].deliveries)).collect();
    reply.array(held.len());
    for (id, deliveries) in held {
        if let Some(record) = db.inspect::<Stream>(member.key)?.and_then(|log| log.get(id)) {
            write_record(reply, record);
            member.assign(db, id, now, one_more(deliveries))?;
        } else {
            reply.array(2);
            write_id(reply, id);
            reply.null_array();
        }
    }
    Ok(())
}

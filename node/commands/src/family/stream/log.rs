//! Appending, trimming, deleting and reading by range.

use slotwise_keyspace::value::Stream;
use slotwise_keyspace::value::stream::{BlockLimits, Log, StreamId, Trim};

use super::{id, write_records};
use crate::family::prelude::*;

/// As in Redis. A record must fit into one block of a snapshot, whose size has 32 bits.
const MAX_RECORD_BYTES: usize = 1 << 30;

#[derive(Default)]
struct Trimming {
    rule: Option<Trim>,
    approximate: bool,
    limit: Option<u64>,
    existing_only: bool,
}

impl Trimming {
    /// For XADD it stops at the first word that it does not know, which should be the id.
    fn parse(options: &mut Options, adding: bool) -> Outcome<Trimming> {
        let mut trimming = Trimming::default();
        loop {
            if options.has(2) && (options.accept("maxlen") || options.accept("minid")) {
                if trimming.rule.is_some() {
                    return fail(
                        "ERR syntax error, MAXLEN and MINID options at the same time are not compatible",
                    );
                }
                let by_length = options.last.eq_ignore_ascii_case(b"maxlen");
                trimming.approximate = options.has(2)
                    && (options.accept("~") || options.accept("="))
                    && options.last == b"~";
                trimming.rule = Some(match by_length {
                    true => Trim::MaxLength(
                        options
                            .int()?
                            .try_into()
                            .or(fail("ERR The MAXLEN argument must be >= 0."))?,
                    ),
                    false => Trim::MinId(id::exact(options.value()?)?),
                });
            } else if options.has(2) && options.accept("limit") {
                trimming.limit = Some(
                    options.int()?.try_into().or(fail("ERR The LIMIT argument must be >= 0."))?,
                );
            } else if adding && options.accept("nomkstream") {
                trimming.existing_only = true;
            } else {
                return Ok(trimming);
            }
        }
    }

    fn check(&self, adding: bool) -> Outcome {
        match (self.rule, self.limit) {
            (None, Some(1..)) => fail(
                "ERR syntax error, LIMIT cannot be used without specifying a trimming strategy",
            ),
            (None, _) if !adding => {
                fail("ERR syntax error, XTRIM must be called with a trimming strategy")
            }
            (_, Some(_)) if !self.approximate => {
                fail("ERR syntax error, LIMIT cannot be used without the special ~ option")
            }
            _ => Ok(()),
        }
    }

    fn apply(&self, log: &mut Log, limits: BlockLimits) -> u64 {
        let usual_limit =
            if limits.records == 0 { 10_000 } else { (limits.records as u64).saturating_mul(100) };
        let limit = if self.approximate { self.limit.unwrap_or(usual_limit) } else { 0 };
        self.rule.map_or(0, |rule| log.trim(rule, self.approximate, limit))
    }
}

fn block_limits(db: &Store) -> BlockLimits {
    BlockLimits {
        records: db.settings().stream_node_max_entries,
        bytes: db.settings().stream_node_max_bytes,
    }
}

enum NewId {
    Automatic,
    InMillisecond(u64),
    Exact(StreamId),
}

impl NewId {
    fn parse(argument: &[u8]) -> Outcome<NewId> {
        Ok(match argument {
            b"*" => NewId::Automatic,
            [ms @ .., b'-', b'*'] => NewId::InMillisecond(text(ms).parse().or(Err(id::INVALID))?),
            _ => NewId::Exact(id::exact(argument)?),
        })
    }

    fn after(&self, last: StreamId, now: u64) -> Outcome<StreamId> {
        let next = last.next().ok_or(Stop::fixed(
            "ERR The stream has exhausted the last possible ID, unable to add more items",
        ))?;
        let id = match *self {
            NewId::Automatic => next.max(StreamId { ms: now, seq: 0 }),
            NewId::InMillisecond(ms) => {
                StreamId { ms, seq: if ms == next.ms { next.seq } else { 0 } }
            }
            NewId::Exact(id) => id,
        };
        if id > last {
            Ok(id)
        } else {
            fail("ERR The ID specified in XADD is equal or smaller than the target stream top item")
        }
    }
}

pub fn xadd(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (key, mut options) = (args[1], Options::new(&args[2..]));
    let trimming = Trimming::parse(&mut options, true)?;
    let new_id = NewId::parse(options.value().unwrap_or(b"*"))?;
    trimming.check(true)?;
    let fields = options.rest;
    if fields.is_empty() || fields.len() % 2 == 1 {
        return Err(Stop::arity("xadd"));
    }
    if matches!(new_id, NewId::Exact(StreamId::MIN)) {
        return fail("ERR The ID specified in XADD must be greater than 0-0");
    }
    if trimming.existing_only && db.inspect::<Stream>(key)?.is_none() {
        reply.null();
        return Ok(());
    }
    let size: usize = fields.iter().map(|field| field.len()).sum();
    if size > MAX_RECORD_BYTES && !db.is_replaying() {
        return fail("ERR Elements are too large to be stored");
    }
    let (now, limits) = (db.now() as u64, block_limits(db));
    let log: &mut Log = db.write_or_create::<Stream>(key)?;
    let id = new_id.after(log.last_id, now)?;
    log.append(id, fields, limits);
    let (trimmed, length, id) = (trimming.apply(log, limits), log.count(), id.to_string());
    db.changed(key, Class::STREAM, "xadd");
    if trimmed > 0 {
        // A replica's blocks may differ from ours, so it is told the exact result.
        db.notify(key, Class::STREAM, "xtrim");
        db.replicate(
            &[&[b"XADD", key, b"MAXLEN", length.to_string().as_bytes(), id.as_bytes()], fields]
                .concat(),
        );
    } else if db.journal.recording {
        db.replicate(&[&[b"XADD", key, id.as_bytes()], fields].concat());
    }
    reply.bulk(id);
    Ok(())
}

pub fn xtrim(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (mut options, limits) = (Options::new(&args[2..]), block_limits(db));
    let trimming = Trimming::parse(&mut options, false)?;
    options.end().and(trimming.check(false))?;
    let (trimmed, length) = db
        .write::<Stream>(args[1])?
        .map_or((0, 0), |log| (trimming.apply(log, limits), log.count()));
    if trimmed > 0 {
        db.changed(args[1], Class::STREAM, "xtrim");
        db.replicate(&[b"XTRIM", args[1], b"MAXLEN", length.to_string().as_bytes()]);
    }
    reply.int(trimmed as i64);
    Ok(())
}

pub fn xdel(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let mut deleted = 0;
    if let Some(log) = db.write::<Stream>(args[1])? {
        let ids = args[2..].iter().map(|id| id::exact(id)).collect::<Outcome<Vec<_>>>()?;
        deleted = ids.into_iter().filter(|&id| log.delete(id)).count();
    }
    if deleted > 0 {
        db.changed(args[1], Class::STREAM, "xdel");
    }
    reply.count(deleted);
    Ok(())
}

pub fn xsetid(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (id, mut options) = (id::exact(args[2])?, Options::new(&args[3..]));
    let (mut added, mut max_deleted) = (None, StreamId::MIN);
    while let Some(word) = options.keyword() {
        match &*word {
            "entriesadded" => {
                added = Some(
                    u64::try_from(options.int()?).or(fail("ERR entries_added must be positive"))?,
                )
            }
            "maxdeletedid" => max_deleted = id::exact(options.value()?)?,
            _ => return Err(Stop::SYNTAX),
        }
        if id < max_deleted {
            return fail(
                "ERR The ID specified in XSETID is smaller than the provided max_deleted_entry_id",
            );
        }
    }
    let log: &mut Log = db.write::<Stream>(args[1])?.ok_or(Stop::NO_SUCH_KEY)?;
    if id < log.max_deleted_id {
        return fail("ERR The ID specified in XSETID is smaller than current max_deleted_entry_id");
    }
    if log.range_reversed(StreamId::MIN, StreamId::MAX).next().is_some_and(|newest| id < newest.id)
    {
        return fail("ERR The ID specified in XSETID is smaller than the target stream top item");
    }
    if added.is_some_and(|added| added < log.count()) {
        return fail(
            "ERR The entries_added specified in XSETID is smaller than the target stream length",
        );
    }
    (log.last_id, log.entries_added) = (id, added.unwrap_or(log.entries_added));
    if max_deleted != StreamId::MIN {
        log.max_deleted_id = max_deleted;
    }
    db.changed(args[1], Class::STREAM, "xsetid");
    reply.ok();
    Ok(())
}

pub fn xlen(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    db.read::<Stream>(args[1]).map(|log| reply.int(log.map_or(0, |log| log.count() as i64)))
}

pub fn xrange(db: &mut Store, args: Args, reply: &mut Reply, reversed: bool) -> Outcome {
    let (first, last) = if reversed { (args[3], args[2]) } else { (args[2], args[3]) };
    let (first, last) = (id::range_start(first)?, id::range_end(last)?);
    let (mut options, mut count) = (Options::new(&args[4..]), usize::MAX);
    while options.accept("count") {
        count = options.int()?.max(0) as usize;
    }
    options.end()?;
    match db.read::<Stream>(args[1])? {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(log) if reversed => write_records(reply, log.range_reversed(first, last).take(count)),
        Some(log) => write_records(reply, log.range(first, last).take(count)),
    }
    Ok(())
}

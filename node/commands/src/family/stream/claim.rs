//! Moving pending records from one consumer to another.

use slotwise_keyspace::value::Stream;
use slotwise_keyspace::value::stream::{MAX_COUNT, StreamId, one_more};

use super::group::Member;
use super::{id, no_key_or_group, write_id, write_record};
use crate::family::prelude::*;

struct Claim<'a> {
    member: Member<'a>,
    min_idle: i64,
    delivered_at: i64,
    deliveries: Option<u64>,
    force: bool,
    just_id: bool,
}

#[derive(PartialEq)]
enum Fate {
    Claimed,
    Left,
    /// The record has left the stream.
    Deleted,
}

impl<'a> Claim<'a> {
    fn new(db: &Store, args: Args<'a>, min_idle: i64) -> Claim<'a> {
        let member = Member { key: args[1], group: args[2], consumer: args[3] };
        Claim {
            member,
            min_idle,
            delivered_at: db.now(),
            deliveries: None,
            force: false,
            just_id: false,
        }
    }

    /// Writes the record if it is claimed.
    fn attempt(&self, db: &mut Store, id: StreamId, reply: &mut Reply) -> Outcome<Fate> {
        let (now, log) =
            (db.now(), db.inspect::<Stream>(self.member.key)?.ok_or(Stop::NO_SUCH_KEY)?);
        let Some(record) = log.get(id) else {
            return self.member.forget(db, id).map(|()| Fate::Deleted);
        };
        let earlier = match log.group(self.member.group).and_then(|group| group.pending().get(&id))
        {
            Some(pending)
                if self.min_idle <= 0
                    || now.saturating_sub(pending.delivered_at) >= self.min_idle =>
            {
                pending.deliveries
            }
            None if self.force => 1,
            _ => return Ok(Fate::Left),
        };
        if self.just_id {
            write_id(reply, id);
        } else {
            write_record(reply, record);
        }
        let counted = if self.just_id { earlier } else { one_more(earlier) };
        let deliveries = self.deliveries.unwrap_or(counted);
        self.member.assign(db, id, self.delivered_at, deliveries).map(|()| Fate::Claimed)
    }
}

fn require_group(db: &mut Store, args: Args) -> Outcome {
    db.read::<Stream>(args[1])?
        .and_then(|log| log.group(args[2]))
        .map(drop)
        .ok_or_else(|| no_key_or_group(args[1], args[2], ""))
}

/// Earlier versions let a count of deliveries pass the limit, and recorded it so.
fn is_overflowed(count: &[u8]) -> bool {
    text(count).parse().is_ok_and(|count: u64| count > MAX_COUNT)
}

pub fn xclaim(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    require_group(db, args)?;
    let mut claim = Claim::new(
        db,
        args,
        arguments::int_or(args[4], "ERR Invalid min-idle-time argument for XCLAIM")?,
    );
    let ids: Vec<_> = args[5..].iter().map_while(|id| id::exact(id).ok()).collect();
    let (mut options, mut last_id) = (Options::new(&args[5 + ids.len()..]), StreamId::MIN);
    while let Some(word) = options.keyword() {
        let number = |options: &mut Options| {
            options.int().map_err(|_| {
                Stop::error(format!(
                    "ERR Invalid {} option argument for XCLAIM",
                    word.to_uppercase()
                ))
            })
        };
        match (&*word, options.has(1)) {
            ("force", _) => claim.force = true,
            ("justid", _) => claim.just_id = true,
            ("idle", true) => claim.delivered_at = db.now().saturating_sub(number(&mut options)?),
            ("time", true) => claim.delivered_at = number(&mut options)?,
            ("retrycount", true) if db.is_replaying() && is_overflowed(options.rest[0]) => {
                claim.deliveries = options.value().ok().and(Some(MAX_COUNT))
            }
            ("retrycount", true) => claim.deliveries = number(&mut options)?.try_into().ok(),
            ("lastid", true) => last_id = id::exact(options.value()?)?,
            _ => return fail(format!("ERR Unrecognized XCLAIM option '{}'", text(options.last))),
        }
    }
    if !(0..=db.now()).contains(&claim.delivered_at) {
        claim.delivered_at = db.now();
    }
    let group = claim.member.group(db)?;
    if last_id > group.last_id {
        let entries_read = group.entries_read;
        claim.member.move_group(db, last_id, entries_read)?;
    }
    claim.member.arrive(db)?;
    let (place, mut claimed) = (reply.placeholder(), 0);
    for id in ids {
        claimed += usize::from(claim.attempt(db, id, reply)? == Fate::Claimed);
    }
    reply.fill(place, Reply::array, claimed);
    Ok(())
}

pub fn xautoclaim(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    const BAD_COUNT: &str = "ERR COUNT must be > 0";
    let mut claim = Claim::new(
        db,
        args,
        arguments::int_or(args[4], "ERR Invalid min-idle-time argument for XAUTOCLAIM")?,
    );
    let (start, mut options, mut count) =
        (id::range_start(args[5])?, Options::new(&args[6..]), 100);
    while let Some(word) = options.keyword() {
        match &*word {
            "count" => count = arguments::at_least(options.value()?, 1, BAD_COUNT)?,
            "justid" => claim.just_id = true,
            _ => return Err(Stop::SYNTAX),
        }
    }
    if count > i64::MAX as usize / 16 {
        return fail(BAD_COUNT);
    }
    require_group(db, args)?;
    claim.member.arrive(db)?;
    let pending_from = |db: &mut Store, from: Option<StreamId>| -> Outcome<_> {
        let pending = claim.member.group(db)?.pending();
        Ok(from.and_then(|from| pending.range(from..).next()).map(|(&id, _)| id))
    };
    let (mut next, mut records, mut claimed, mut deleted) =
        (pending_from(db, Some(start))?, Reply::new(reply.protocol), 0, Vec::new());
    for _ in 0..count * 10 {
        let Some(id) = next.filter(|_| claimed + deleted.len() < count) else { break };
        match claim.attempt(db, id, &mut records)? {
            Fate::Claimed => claimed += 1,
            Fate::Deleted => deleted.push(id.to_string()),
            Fate::Left => {}
        }
        next = pending_from(db, id.next())?;
    }
    reply.array(3);
    write_id(reply, next.unwrap_or_default());
    reply.array(claimed);
    reply.raw(records.bytes());
    reply.bulks(deleted);
    Ok(())
}

//! Managing groups and consumers, and telling replicas what became of them.

use slotwise_keyspace::value::Stream;
use slotwise_keyspace::value::stream::{Group, StreamId};

use super::{id, no_group};
use crate::family::prelude::*;

const NO_KEY: Stop = Stop::fixed(
    "ERR The XGROUP subcommand requires the key to exist. Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);

/// A consumer at work in a group that is known to exist.
#[derive(Clone, Copy)]
pub struct Member<'a> {
    pub key: &'a [u8],
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

impl Member<'_> {
    pub fn group(self, db: &mut Store) -> Outcome<&mut Group> {
        group_mut(db, self.key, self.group)
    }

    /// Notes that the consumer was seen, and returns whether it is new.
    pub fn arrive(self, db: &mut Store) -> Outcome<bool> {
        let (now, group) = (db.now(), self.group(db)?);
        let new = !group.consumers().contains_key(self.consumer);
        group.consumer(self.consumer, now);
        if new {
            db.changed_quietly();
            db.notify(self.key, Class::STREAM, "xgroup-createconsumer");
            db.replicate(&[b"XGROUP", b"CREATECONSUMER", self.key, self.group, self.consumer]);
        }
        Ok(new)
    }

    /// Gives the consumer a record.
    pub fn assign(
        self,
        db: &mut Store,
        id: StreamId,
        delivered_at: i64,
        deliveries: u64,
    ) -> Outcome {
        let (now, group) = (db.now(), self.group(db)?);
        group.consumer(self.consumer, now).active_at = Some(now);
        group.assign(id, self.consumer, delivered_at, deliveries);
        db.changed_quietly();
        if db.journal.recording {
            let [id, time, count] =
                [id.to_string(), delivered_at.to_string(), deliveries.to_string()]
                    .map(String::into_bytes);
            db.replicate(&[
                b"XCLAIM",
                self.key,
                self.group,
                self.consumer,
                b"0",
                &id,
                b"TIME",
                &time,
                b"RETRYCOUNT",
                &count,
                b"FORCE",
                b"JUSTID",
            ]);
        }
        Ok(())
    }

    /// Forgets a pending record that is no longer in the stream.
    pub fn forget(self, db: &mut Store, id: StreamId) -> Outcome {
        if self.group(db)?.acknowledge(id) {
            db.changed_quietly();
            db.replicate(&[b"XACK", self.key, self.group, id.to_string().as_bytes()]);
        }
        Ok(())
    }

    pub fn move_group(self, db: &mut Store, id: StreamId, entries_read: Option<u64>) -> Outcome {
        let group = self.group(db)?;
        (group.last_id, group.entries_read) = (id, entries_read);
        db.changed_quietly();
        let read = entries_read.map_or(-1, |read| read as i64).to_string();
        db.replicate(&[
            b"XGROUP",
            b"SETID",
            self.key,
            self.group,
            id.to_string().as_bytes(),
            b"ENTRIESREAD",
            read.as_bytes(),
        ]);
        Ok(())
    }
}

fn group_mut<'a>(db: &'a mut Store, key: &[u8], name: &[u8]) -> Outcome<&'a mut Group> {
    db.write::<Stream>(key)?.ok_or(NO_KEY)?.group_mut(name).ok_or_else(|| no_group(key, name))
}

/// Returns ENTRIESREAD, and whether MKSTREAM was given.
fn parse_options(db: &Store, args: Args, creating: bool) -> Outcome<(Option<u64>, bool)> {
    let (mut options, mut entries_read, mut make) = (Options::new(&args[5..]), None, false);
    while let Some(word) = options.keyword() {
        match &*word {
            "mkstream" if creating => make = true,
            "entriesread" if options.has(1) => match options.int()? {
                // Earlier versions let the count wrap, and recorded it so. It is then unknown.
                ..-1 if db.is_replaying() => entries_read = None,
                ..-1 => return fail("ERR value for ENTRIESREAD must be positive or -1"),
                read => entries_read = read.try_into().ok(),
            },
            _ => return Err(Stop::subcommand_syntax(args)),
        }
    }
    Ok((entries_read, make))
}

pub fn create(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (entries_read, make) = parse_options(db, args, true)?;
    let last_id = db
        .inspect::<Stream>(args[2])?
        .map(|log| log.last_id)
        .or(make.then_some(StreamId::MIN))
        .ok_or(NO_KEY)?;
    let id = if args[4] == b"$" { last_id } else { id::exact(args[4])? };
    let log = db.write_or_create::<Stream>(args[2])?;
    if log.group(args[3]).is_some() {
        return fail("BUSYGROUP Consumer Group name already exists");
    }
    log.groups.insert(args[3].to_vec(), Group::new(id, entries_read).into());
    db.changed_quietly();
    db.notify(args[2], Class::STREAM, "xgroup-create");
    reply.ok();
    Ok(())
}

pub fn setid(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (entries_read, _) = parse_options(db, args, false)?;
    let last_id = db.inspect::<Stream>(args[2])?.ok_or(NO_KEY)?.last_id;
    let group = group_mut(db, args[2], args[3])?;
    (group.last_id, group.entries_read) =
        (if args[4] == b"$" { last_id } else { id::loose(args[4], 0)? }, entries_read);
    db.changed(args[2], Class::STREAM, "xgroup-setid");
    reply.ok();
    Ok(())
}

pub fn destroy(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let found = db.write::<Stream>(args[2])?.ok_or(NO_KEY)?.groups.remove(args[3]).is_some();
    if found {
        db.changed(args[2], Class::STREAM, "xgroup-destroy");
    }
    reply.int(found.into());
    Ok(())
}

pub fn create_consumer(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let member = Member { key: args[2], group: args[3], consumer: args[4] };
    let exists = member.group(db)?.consumers().contains_key(member.consumer);
    reply.int((!exists && member.arrive(db)?).into());
    Ok(())
}

pub fn delete_consumer(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let held = group_mut(db, args[2], args[3])?.remove_consumer(args[4]);
    if held.is_some() {
        db.changed_quietly();
        db.notify(args[2], Class::STREAM, "xgroup-delconsumer");
    }
    reply.count(held.unwrap_or(0));
    Ok(())
}

pub fn xack(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let mut acknowledged = 0;
    if let Some(group) = db.write::<Stream>(args[1])?.and_then(|log| log.group_mut(args[2])) {
        let ids = args[3..].iter().map(|id| id::exact(id)).collect::<Outcome<Vec<_>>>()?;
        acknowledged = ids.into_iter().filter(|&id| group.acknowledge(id)).count();
    }
    if acknowledged > 0 {
        db.changed_quietly();
    }
    reply.count(acknowledged);
    Ok(())
}

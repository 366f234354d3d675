//! Setting and reading the deadlines of keys.

use slotwise_keyspace::{Entry, Millis};

use super::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<Handler>] = &[
    Row("expire", -3, "write fast @keyspace", "1 RW update", "Lets a key live for some seconds.", |db, args, reply| expire(db, args, reply, Unit::SECONDS)),
    Row("pexpire", -3, "write fast @keyspace", "1 RW update", "Lets a key live for some milliseconds.", |db, args, reply| expire(db, args, reply, Unit::MILLIS)),
    Row("expireat", -3, "write fast @keyspace", "1 RW update", "Sets a key's deadline in Unix seconds.", |db, args, reply| expire(db, args, reply, Unit::AT_SECOND)),
    Row("pexpireat", -3, "write fast @keyspace", "1 RW update", "Sets a key's deadline in Unix milliseconds.", |db, args, reply| expire(db, args, reply, Unit::AT_MILLI)),
    Row("ttl", 2, "readonly fast @keyspace !nondeterministic_output", "1 RO access", "Returns the seconds that a key has left.", |db, args, reply| ttl(db, args, reply, Unit::SECONDS)),
    Row("pttl", 2, "readonly fast @keyspace !nondeterministic_output", "1 RO access", "Returns the milliseconds that a key has left.", |db, args, reply| ttl(db, args, reply, Unit::MILLIS)),
    Row("expiretime", 2, "readonly fast @keyspace", "1 RO access", "Returns a key's deadline in Unix seconds.", |db, args, reply| ttl(db, args, reply, Unit::AT_SECOND)),
    Row("pexpiretime", 2, "readonly fast @keyspace", "1 RO access", "Returns a key's deadline in Unix milliseconds.", |db, args, reply| ttl(db, args, reply, Unit::AT_MILLI)),
    Row("persist", 2, "write fast @keyspace", "1 RW update", "Removes a key's deadline.", persist),
];

/// How a command counts time.
#[derive(Clone, Copy, PartialEq)]
pub struct Unit {
    millis: i64,
    from_now: bool,
}

impl Unit {
    pub const SECONDS: Unit = Unit { millis: 1000, from_now: true };
    pub const MILLIS: Unit = Unit { millis: 1, from_now: true };
    const AT_SECOND: Unit = Unit { millis: 1000, from_now: false };
    const AT_MILLI: Unit = Unit { millis: 1, from_now: false };

    pub fn named(option: &str) -> Option<Unit> {
        match option {
            "ex" => Some(Unit::SECONDS),
            "px" => Some(Unit::MILLIS),
            "exat" => Some(Unit::AT_SECOND),
            "pxat" => Some(Unit::AT_MILLI),
            _ => None,
        }
    }

    fn origin(self, db: &Store) -> Millis {
        if self.from_now { db.now() } else { 0 }
    }

    fn deadline(self, db: &Store, amount: i64) -> Option<Millis> {
        amount.checked_mul(self.millis)?.checked_add(self.origin(db))
    }

    /// The deadline for an amount that must be positive.
    pub fn future_deadline(self, db: &Store, amount: &[u8], command: &[u8]) -> Outcome<Millis> {
        let amount = int(amount)?;
        self.deadline(db, amount).filter(|_| amount > 0).ok_or_else(|| invalid(command))
    }
}

fn invalid(command: &[u8]) -> Stop {
    Stop::error(format!("ERR invalid expire time in '{}' command", text(command).to_lowercase()))
}

/// Gives a key its deadline, or deletes it if that has passed.
pub fn apply(db: &mut Store, key: &[u8], deadline: Millis) {
    if !db.is_past(deadline) {
        db.set_deadline(key, Some(deadline));
        db.changed(key, Class::GENERIC, "expire");
        db.replicate(&[b"PEXPIREAT", key, itoa::Buffer::new().format(deadline).as_bytes()]);
    } else if db.delete(key) {
        db.replicate(&[b"UNLINK", key]);
    }
}

pub fn remove(db: &mut Store, key: &[u8]) -> bool {
    let volatile = db.peek(key).is_some_and(Entry::is_volatile);
    if volatile {
        db.set_deadline(key, None);
        db.changed(key, Class::GENERIC, "persist");
    }
    volatile
}

fn expire(db: &mut Store, args: Args, reply: &mut Reply, unit: Unit) -> Outcome {
    let (mut nx, mut xx, mut gt, mut lt) = (false, false, false, false);
    for option in &args[3..] {
        match &*keyword(option) {
            "nx" => nx = true,
            "xx" => xx = true,
            "gt" => gt = true,
            "lt" => lt = true,
            _ => return fail(format!("ERR Unsupported option {}", text(option))),
        }
    }
    if nx && (xx || gt || lt) {
        return fail("ERR NX and XX, GT or LT options at the same time are not compatible");
    }
    if gt && lt {
        return fail("ERR GT and LT options at the same time are not compatible");
    }
    let deadline = unit.deadline(db, int(args[2])?).ok_or_else(|| invalid(args[0]))?;
    let allowed = db.peek(args[1]).is_some_and(|entry| match entry.deadline() {
        Some(old) => !(nx || (gt && deadline <= old) || (lt && deadline >= old)),
        None => !(xx || gt),
    });
    if allowed {
        apply(db, args[1], deadline);
    }
    reply.int(allowed.into());
    Ok(())
}

fn ttl(db: &mut Store, args: Args, reply: &mut Reply, unit: Unit) -> Outcome {
    reply.int(match db.peek(args[1]).map(Entry::deadline) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => {
            deadline.saturating_sub(unit.origin(db)).max(0).saturating_add(unit.millis / 2)
                / unit.millis
        }
    });
    Ok(())
}

fn persist(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    reply.int(remove(db, args[1]).into());
    Ok(())
}

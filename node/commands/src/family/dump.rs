//! DUMP and RESTORE.

use slotwise_rdb::PayloadReader;

use super::prelude::*;
use crate::codec;

pub fn dump(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let compress = db.settings().rdbcompression;
    let payload = db.find(args[1]).map(|entry| codec::dump(entry, compress)).transpose();
    reply.bulk_or_null(payload.map_err(|error| Stop::error(format!("ERR {error}")))?);
    Ok(())
}

pub fn restore(db: &mut Store, args: Args, reply: &mut Reply) -> Outcome {
    let (key, mut options) = (args[1], Options::new(&args[4..]));
    let (mut replace, mut absolute, mut idle, mut frequency) = (false, false, None, None);
    while let Some(word) = options.keyword() {
        match &*word {
            "replace" => replace = true,
            "absttl" => absolute = true,
            "idletime" if frequency.is_none() => {
                idle = Some(
                    options
                        .int()?
                        .try_into()
                        .or(fail("ERR Invalid IDLETIME value, must be >= 0"))?,
                )
            }
            "freq" if idle.is_none() => {
                frequency = Some(
                    options
                        .int()?
                        .try_into()
                        .or(fail("ERR Invalid FREQ value, must be >= 0 and <= 255"))?,
                )
            }
            _ => return Err(Stop::SYNTAX),
        }
    }
    if !replace && db.peek(key).is_some() {
        return fail("BUSYKEY Target key name already exists.");
    }
    let deadline = match int(args[2])? {
        ..0 => return fail("ERR Invalid TTL value, must be >= 0"),
        0 => None,
        ttl => Some(ttl.saturating_add(if absolute { 0 } else { db.now() })),
    };
    let mut reader = PayloadReader::default();
    let value = reader.restore(args[3]).map_err(|error| Stop::error(format!("ERR {error}")))?;
    reply.ok();
    if let Some(past) = deadline.filter(|&deadline| db.is_past(deadline)) {
        super::deadline::apply(db, key, past);
        return Ok(());
    }
    let entry = codec::read(key, &value, deadline);
    // We take payloads that others refuse, such as newer ones or those that repeat a member. So
    // the value is recorded as we would write it, and not as it came.
    let compress = db.settings().rdbcompression;
    let payload = db.journal.recording.then(|| codec::dump_for_replay(&entry, compress));
    let payload = payload.transpose().map_err(|error| Stop::error(format!("ERR {error}")))?;
    db.put_anew(key, entry);
    db.set_usage(key, db.usage().restored(idle, frequency));
    db.changed(key, Class::GENERIC, "restore");
    let Some(payload) = payload else { return Ok(()) };
    let deadline = deadline.unwrap_or(0).to_string();
    let added: Args = if absolute { &[] } else { &[b"ABSTTL"] };
    db.replicate(&[&[b"RESTORE", key, deadline.as_bytes(), &payload], &args[4..], added].concat());
    Ok(())
}

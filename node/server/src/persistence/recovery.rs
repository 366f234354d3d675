//! How far the commands of an AOF are whole, and what to do about a file that ends badly.

use slotwise_bus::{Files, Term};
use slotwise_resp::{Limits, Request, Requests};

use crate::clients::Client;
use crate::history::origin::Origin;
use crate::table::Table;

/// Where the files that have been loaded say that they end.
#[derive(Default)]
pub struct Place {
    origin: Option<Origin>,
    /// The bytes of the whole commands after they last said so.
    beyond: u64,
}

impl Place {
    pub fn at(origin: Option<Origin>) -> Place {
        Place { origin, beyond: 0 }
    }

    /// Commands after the last known place count towards the offset. Another server may have
    /// written them, so such data is taken to equal no other copy, and gets an id of its own.
    pub fn into_origin(self, fresh_id: String) -> Option<Origin> {
        if self.beyond == 0 {
            return self.origin;
        }
        let mut origin = self.origin.filter(|origin| origin.term != Term::NONE)?;
        origin.is_closed = false;
        if origin.is_counted() {
            origin.lineage.push((std::mem::replace(&mut origin.id, fresh_id), origin.offset));
            origin.offset += self.beyond;
        }
        Some(origin)
    }
}

/// Whether the files are of another shard, which this node has since left.
pub fn is_foreign(origin: &Origin, shard: &str) -> bool {
    !origin.shard.is_empty() && !shard.is_empty() && origin.shard != shard
}

/// Whether a file that was written after another may go further. A node that started without the
/// other's data is in no later term, outside a cluster.
pub fn is_later(one: &Origin, other: &Origin) -> bool {
    let end = |origin: &Origin| (origin.term, origin.offset, origin.is_closed);
    other.term != Term::NONE && (end(one) > end(other) || end(one) == end(other) && !one.is_closed)
}

/// How far this shard's files can be trusted. Any that were not closed may be an earlier part of
/// what the node had.
pub fn judge(origin: Option<&Origin>, has_keys: bool) -> Files {
    match origin {
        Some(origin) if origin.is_closed => Files::Whole,
        Some(origin) if !origin.is_counted() => Files::Uncounted,
        None if !has_keys => Files::Empty,
        _ => Files::Partial,
    }
}

pub struct Position {
    /// The end of the last command.
    pub read: u64,
    /// The end of the last command that is not inside a transaction.
    pub whole: u64,
    pub place: Place,
}

pub fn advance(client: &Client, request: Request, position: &mut Position) -> Result<(), String> {
    let (place, is_whole) = (&mut position.place, client.transaction.is_none());
    match request.raw().first() {
        Some(b'*') if is_whole => {
            place.beyond += position.read - position.whole + request.raw().len() as u64
        }
        Some(b'*') => {}
        Some(b'#') => {
            let line = request.argument(0).unwrap_or_default();
            if is_whole && Origin::follow_annotation(&mut place.origin, line) {
                place.beyond = 0;
            }
        }
        _ => return Err("it has something that is no command".into()),
    }
    position.read += request.raw().len() as u64;
    if is_whole {
        position.whole = position.read;
    }
    Ok(())
}

/// Whether the `tail` after the last whole command must go. It is an error if that could lose more
/// than a write that was cut short. `applied` is how applying the file has ended.
pub fn must_cut(
    table: &Table,
    position: &Position,
    applied: Result<(), String>,
    tail: &[u8],
    is_last: bool,
    may_cut: bool,
) -> Result<bool, String> {
    let damaged = |cause: &str| {
        format!(
            "{cause}, at byte {}. Keep a copy, then restore the file or cut it there with redis-check-aof --fix",
            position.read
        )
    };
    // A power cut can leave the end of a file allocated, but never written.
    let unparsed = tail.get((position.read - position.whole) as usize..).unwrap_or_default();
    let written =
        &unparsed[..unparsed.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
    if written.len() == unparsed.len() || !is_torn(written) {
        applied.map_err(|cause| damaged(&cause))?;
    }

    let cause = match tail {
        [] => return Ok(false),
        _ if !is_last => "it ends in the middle of a command, and is not the last file",
        _ if ends_with_a_later_command(table, unparsed) => {
            "a command is longer than the rest of the file"
        }
        _ if !may_cut => "it ends in the middle of a command, and aof-load-truncated is off",
        _ => return Ok(true),
    };
    Err(damaged(cause))
}

/// Whether these bytes are the start of a command or a comment, and no more.
fn is_torn(bytes: &[u8]) -> bool {
    let mut requests = Requests::default();
    requests.buffer_mut().extend(bytes);
    matches!(bytes.first(), None | Some(b'*' | b'#'))
        && requests.parse(1, Limits::NONE).is_ok()
        && requests.ready() == 0
}

/// Tells a damaged length, which swallows the commands after it, from a write that was cut short.
fn ends_with_a_later_command(table: &Table, tail: &[u8]) -> bool {
    let starts = tail
        .windows(3)
        .enumerate()
        .rev()
        .filter(|(_, bytes)| matches!(*bytes, b"\r\n*" | b"\r\n#"));
    starts.take(16).any(|(at, _)| {
        let mut requests = Requests::default();
        requests.buffer_mut().extend(&tail[at + 2..]);
        let last = (requests.parse(1, Limits::NONE).is_ok() && requests.ready() == 1)
            .then(|| requests.get(0));
        let name = last
            .filter(|last| last.raw().len() == requests.buffered())
            .and_then(|last| last.argument(0));
        name.is_some_and(|name| {
            table.by_recorded_name(name).is_some() || Origin::is_annotation(name)
        })
    })
}

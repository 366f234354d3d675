//! Loads one file of an AOF: a snapshot, commands, or the one after the other.

use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_host::disk::{Reader, disk};
use slotwise_resp::{Limits, Request, Requests};

use super::load::load_snapshot;
use crate::clients::{self, Peer, Role};
use crate::execution::{self, Table};
use crate::prelude::*;
use crate::replication::Origin;

struct Position {
    /// The end of the last command.
    read: u64,
    /// The end of the last command that is not inside a transaction.
    whole: u64,
    origin: Option<Origin>,
}

/// Returns the place in replication that a clean shutdown noted at the end of the file.
pub async fn replay(shared: Shared, path: &Path, is_last: bool) -> Result<Option<Origin>, String> {
    let (file, mut magic) = (disk().open_to_read(path).map_err(|error| error.to_string())?, [0; 5]);
    let from = |offset| Reader::new(file.clone(), offset);
    let has_snapshot =
        from(0).read_exact(&mut magic).is_ok() && matches!(&magic, b"REDIS" | b"VALKE");
    let start = if has_snapshot { load_snapshot(shared, path.into()).await?.1 } else { 0 };
    let source = shared
        .with(|node| node.clients.add(Role::Source, Peer::default(), node.acl.default_user()));
    let mut position = Position { read: start, whole: start, origin: None };
    let applied = apply_all(shared, source, from(start), &mut position).await;
    let (table, may_cut) = shared.with(|node| {
        clients::remove(node, source);
        (node.table, node.settings.aof_load_truncated)
    });
    let damaged = |cause: &str| {
        format!(
            "{cause}, at byte {}. Keep a copy, then restore the file or cut it there with redis-check-aof --fix",
            position.read
        )
    };
    let mut tail = Vec::new();
    from(position.whole).take(1 << 30).read_to_end(&mut tail).map_err(|error| error.to_string())?;
    // A power cut can leave the end of a file allocated, but never written.
    let unparsed = tail.get((position.read - position.whole) as usize..).unwrap_or_default();
    if unparsed.is_empty() || unparsed.iter().any(|&byte| byte != 0) {
        applied.map_err(|cause| damaged(&cause))?;
    }
    match tail.len() {
        0 => return Ok(position.origin),
        _ if !is_last => {
            return Err(damaged("it ends in the middle of a command, and is not the last file"));
        }
        _ if ends_with_a_later_command(table, unparsed) => {
            return Err(damaged("a command is longer than the rest of the file"));
        }
        _ if !may_cut => {
            return Err(damaged(
                "it ends in the middle of a command, and aof-load-truncated is off",
            ));
        }
        length => warn!(
            "{} ends in the middle of a command or a transaction. Cutting its last {length} bytes",
            path.display()
        ),
    }
    let cut = disk()
        .open_to_append(path)
        .and_then(|file| file.cut_at(position.whole).and_then(|()| file.sync()));
    cut.map(|()| None).map_err(|error| error.to_string())
}

async fn apply_all(
    shared: Shared,
    source: Handle,
    mut file: Reader,
    position: &mut Position,
) -> Result<(), String> {
    let (mut requests, unreadable) = (Requests::default(), |error: io::Error| error.to_string());
    while let bytes @ 1.. =
        (&mut file).take(256 * 1024).read_to_end(requests.buffer_mut()).map_err(unreadable)?
    {
        while shared.with(|node| {
            execution::apply(node, source, &mut requests, |node, request| {
                advance(node, source, request, position)
            })
        })? {
            slotwise_host::task::yield_now().await;
        }
        shared.with(|node| {
            node.persistence
                .loading
                .iter()
                .for_each(|loading| _ = loading.done.fetch_add(bytes as u64, Relaxed))
        });
        slotwise_host::task::yield_now().await;
    }
    Ok(())
}

fn advance(
    node: &Node,
    source: Handle,
    request: Request,
    position: &mut Position,
) -> Result<(), String> {
    position.origin = match request.raw().first() {
        Some(b'*') => None,
        Some(b'#') => request.argument(0).and_then(Origin::from_annotation),
        _ => return Err("it has something that is no command".into()),
    };
    position.read += request.raw().len() as u64;
    if node.clients[source].transaction.is_none() {
        position.whole = position.read;
    }
    Ok(())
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
            table.by_full_name(name).is_some() || Origin::from_annotation(name).is_some()
        })
    })
}

//! Loads one file of an AOF: a snapshot, commands, or the one after the other.

use std::io::{self, Read};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_host::disk::{Reader, disk};
use slotwise_host::task;
use slotwise_resp::Requests;
use tracing::warn;

use super::load;
use crate::clients::{Handle, Peer, Role};
use crate::execution::apply;
use crate::node::Shared;
use crate::observers;
use crate::persistence::recovery::{self, Place, Position};

/// Takes the place in the history at which the files before it end, and returns its own.
pub async fn replay(
    shared: Shared,
    path: &Path,
    mut place: Place,
    is_last: bool,
) -> Result<Place, String> {
    let (file, mut magic) = (disk().open_to_read(path).map_err(|error| error.to_string())?, [0; 5]);
    let from = |offset| Reader::new(file.clone(), offset);
    let has_snapshot =
        from(0).read_exact(&mut magic).is_ok() && matches!(&magic, b"REDIS" | b"VALKE");
    let mut start = 0;
    if has_snapshot {
        (place, start) = load::load_snapshot(shared, path.into()).await?;
    }
    let source = shared
        .with(|node| node.clients.add(Role::Source, Peer::default(), node.acl.default_user()));
    let mut position = Position { read: start, whole: start, place };
    let applied = apply_all(shared, source, from(start), &mut position).await;
    let (table, may_cut) = shared.with(|node| {
        observers::remove_client(&mut node.observers, &mut node.clients, &node.settings, source);
        (node.table, node.settings.aof_load_truncated)
    });
    let mut tail = Vec::new();
    from(position.whole).take(1 << 30).read_to_end(&mut tail).map_err(|error| error.to_string())?;
    if !recovery::must_cut(table, &position, applied, &tail, is_last, may_cut)? {
        return Ok(position.place);
    }
    warn!(
        "{} ends in the middle of a command or a transaction. Cutting its last {} bytes",
        path.display(),
        tail.len()
    );
    let cut = disk()
        .open_to_append(path)
        .and_then(|file| file.cut_at(position.whole).and_then(|()| file.sync()));
    cut.map(|()| position.place).map_err(|error| error.to_string())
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
            apply::apply(node, source, &mut requests, |node, request| {
                recovery::advance(&node.clients[source], request, position)
            })
        })? {
            task::yield_now().await;
        }
        shared.with(|node| {
            node.persistence
                .loading
                .iter()
                .for_each(|loading| _ = loading.done.fetch_add(bytes as u64, Relaxed))
        });
        task::yield_now().await;
    }
    Ok(())
}

//! Feeds a snapshot's entries to the thread that writes it, between the turns of clients.

use std::io::{self};

use slotwise_host::{task, thread};
use slotwise_keyspace::{Batch, Cursor};
use tokio::sync::mpsc;

use crate::node::Shared;
use crate::persistence;
use crate::persistence::snapshot::{Opened, STEP, Snapshot};

/// Has `consume` run on a thread of its own.
pub fn write<T: Send + 'static, C: FnOnce(Snapshot) -> io::Result<T> + Send + 'static>(
    shared: Shared,
    Opened { snapshot, cursor, sender }: Opened,
    consume: C,
) -> impl Future<Output = io::Result<T>> + use<T, C> {
    task::spawn(pump(shared, cursor, sender));
    thread::run("snapshot", move || {
        thread::lower_priority();
        consume(snapshot)
    })
}

/// Winds up a cursor that nobody wants any more.
pub fn abandon(shared: Shared, cursor: Cursor) {
    shared.with(|node| node.persistence.open_snapshots += 1);
    task::spawn(pump(shared, cursor, mpsc::channel(1).0));
}

async fn pump(shared: Shared, cursor: Cursor, sender: mpsc::Sender<(Batch, bool)>) {
    let mut next = Some(cursor);
    while let Some(cursor) = next {
        let room = sender.reserve().await;
        next = shared.with(|node| {
            if persistence::snapshots_are_behind(&node.persistence, &node.store) {
                node.clients.release();
            }
            if room.is_err() {
                node.store.keyspace.abandon(&cursor);
            }
            let (batch, next) = node.store.keyspace.advance(cursor, STEP);
            room.into_iter()
                .zip([batch])
                .for_each(|(room, batch)| room.send((batch, next.is_none())));
            next
        });
        task::yield_now().await;
    }
    shared.with(|node| node.persistence.open_snapshots -= 1);
}

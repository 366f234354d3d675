//! Replaces the AOF with a snapshot and what has come since.

use std::io::{self, Write};

use slotwise_host::task;
use slotwise_storage::Draft;

use super::{aof, snapshot};
use crate::execution::consequences;
use crate::node::Node;
use crate::persistence;
use crate::replication::acks;

/// Counts the bytes of a new base.
struct Measured(Draft, u64);

impl Write for Measured {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).inspect(|&written| self.1 += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub fn start(node: &mut Node) -> Option<()> {
    let new_base = node.persistence.aof.new_base()?;
    let writing = snapshot::write(
        node.shared,
        persistence::snapshot::open(&mut node.subject())?,
        move |snapshot| {
            let mut base = snapshot.write_to(Measured(new_base()?, 0))?;
            base.flush().map(|()| base)
        },
    );
    consequences::exchange_with_aof(node);
    node.store.journal.forget_selection();
    let (begun, shared) = (node.persistence.aof.begin_rewrite()?, node.shared);
    task::spawn(async move {
        let outcome = async {
            let Measured(base, size) = writing.await?;
            aof::ask_writer(shared, |writer, done| writer.finish_rewrite(base, done))
                .await
                .map(|()| size)
        };
        let outcome = outcome.await;
        shared.with(|node| {
            if node.persistence.aof.end_rewrite(begun, outcome) {
                acks::aof_advanced(&mut node.acks());
            }
            node.clients.release();
        });
    });
    Some(())
}

//! Replaces the AOF with a snapshot and what has come since: on request, or when it has grown.

use std::io::{self, Write};
use std::sync::Arc;

use slotwise_storage::Draft;
use slotwise_storage::aof::Rewrite;

use super::{State, ask_writer, exchange, open};
use crate::persistence::snapshot;
use crate::prelude::*;
use crate::replication;

const RETRY: Duration = Duration::from_secs(5);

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
    let aof = &node.persistence.aof;
    let new_base =
        Arc::clone(&aof.files.as_ref().filter(|_| aof.rewriting_since.is_none())?.new_base);
    let writing = snapshot::start(node, move |snapshot| {
        let mut base = snapshot.write_to(Measured(new_base()?, 0))?;
        base.flush().map(|()| base)
    })?;
    exchange(node);
    node.store.journal.forget_selection();
    let (aof, shared) = (&mut node.persistence.aof, node.shared);
    aof.files.as_ref()?.writer.begin_rewrite(if aof.state == State::On {
        Rewrite::Compacting
    } else {
        Rewrite::Fresh
    });
    (aof.rewriting_since, aof.scheduled) = (Some(Instant::now()), false);
    let (generation, position) = (aof.generation, aof.position);
    slotwise_host::task::spawn(async move {
        let outcome = async {
            let Measured(base, size) = writing.await?;
            ask_writer(shared, |writer, done| writer.finish_rewrite(base, done))
                .await
                .map(|()| (size, position))
        };
        let outcome = outcome.await;
        shared.with(|node| end(node, generation, outcome));
    });
    Some(())
}

fn end(node: &mut Node, generation: u64, outcome: io::Result<(u64, u64)>) {
    let aof = &mut node.persistence.aof;
    aof.last_duration = aof.rewriting_since.take().map(|since| since.elapsed());
    match outcome {
        _ if generation != aof.generation => {}
        Ok(base) => {
            info!("Rewrote the AOF");
            (aof.base, aof.failure, aof.rewrites) = (base, None, aof.rewrites + 1);
            if aof.is_on() {
                aof.state = State::On;
            }
            replication::aof_advanced(node);
        }
        Err(error) => {
            error!("Cannot rewrite the AOF: {error}");
            (aof.failure, aof.scheduled) =
                (Some((Instant::now(), error.to_string())), aof.state == State::Starting);
        }
    }
}

pub fn tick(node: &mut Node) {
    let (aof, settings) = (&node.persistence.aof, &node.settings);
    let growth = (aof.size() - aof.base.0).saturating_mul(100) / aof.base.0.max(1);
    let overgrown = aof.state == State::On
        && aof.size() > settings.auto_aof_rewrite_min_size
        && (1..=growth).contains(&settings.auto_aof_rewrite_percentage);
    if (aof.scheduled || overgrown)
        && aof.failure.as_ref().is_none_or(|(time, _)| time.elapsed() >= RETRY)
    {
        start(node);
    }
}

pub fn bgrewriteaof(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    if node.persistence.aof.rewriting_since.is_some() {
        return fail("ERR Background append only file rewriting already in progress");
    }
    open(node).map_err(|error| Stop::error(format!("ERR cannot open the AOF: {error}")))?;
    node.persistence.aof.scheduled = true;
    reply.simple(format!(
        "Background append only file rewriting {}",
        start(node).map_or("scheduled", |()| "started")
    ));
    Ok(())
}

//! Commands on whole databases.

use slotwise_commands::arguments::{self, Options};
use slotwise_commands::{Args, Outcome, fail};
use slotwise_resp::Reply;

use crate::clients::Handle;
use crate::node::Node;
use crate::observers;

/// Empties one database, or all. The memory is always freed in the background.
pub fn flush(node: &mut Node, args: Args, reply: &mut Reply, only: Option<usize>) -> Outcome {
    let mut options = Options::new(&args[1..]);
    let _ = options.accept("sync") || options.accept("async");
    options.end()?;
    node.observers.watches.disturb_where(|database, key| {
        only.is_none_or(|only| only == database) && node.store.alive(database, key).is_some()
    });
    let before = node.store.keyspace.len();
    match only {
        Some(database) => node.store.keyspace[database].clear(),
        None => node.store.keyspace.clear(),
    }
    node.store.journal.changes += (before - node.store.keyspace.len()) as u64;
    node.store.journal.record(node.store.selected, args);
    // Without this, a crash would bring the keys back from the last snapshot.
    node.persistence.saver.scheduled |=
        only.is_none() && !node.settings.save.is_empty() && node.persistence.has_started;
    observers::databases_changed(
        &mut node.observers.tracking,
        &mut node.observers.blocked,
        &mut node.clients,
        &node.settings,
    );
    reply.ok();
    Ok(())
}

pub fn swap(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    if node.cluster.is_some() {
        return fail("ERR SWAPDB is not allowed in cluster mode");
    }
    arguments::int_or(args[1], "ERR invalid first DB index")?;
    arguments::int_or(args[2], "ERR invalid second DB index")?;
    let pair = [node.store.database_number(args[1])?, node.store.database_number(args[2])?];
    if pair[0] != pair[1] {
        node.observers.watches.disturb_where(|database, key| {
            pair.contains(&database)
                && pair.iter().any(|&either| node.store.alive(either, key).is_some())
        });
        node.store.keyspace.swap(pair[0], pair[1]);
        observers::databases_changed(
            &mut node.observers.tracking,
            &mut node.observers.blocked,
            &mut node.clients,
            &node.settings,
        );
    }
    node.store.journal.changes += 1;
    node.store.journal.record(node.store.selected, args);
    reply.ok();
    Ok(())
}

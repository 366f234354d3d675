//! Changes of role and of the data as a whole, each of which has consequences in many parts.

use std::sync::Arc;

use slotwise_bus::{Epoch, Files, Term};
use slotwise_commands::{Outcome, fail};
use slotwise_host::machine;
use slotwise_settings::Settings;
use tracing::warn;

use super::consequences::{exchange_with_aof, update_recording};
use super::effects::report_to_bus;
use super::{eviction, waits};
use crate::blocked::{self, finish_wait};
use crate::cluster::open_slots;
use crate::history::History;
use crate::history::origin::Origin;
use crate::moves::departures;
use crate::node::Node;
use crate::observers;
use crate::pause::Reason;
use crate::persistence::dataset::{self, Dataset};
use crate::persistence::loading::Loading;
use crate::persistence::recovery;
use crate::replication::upstream::{self, LinkState};
use crate::replication::{failover, feed};
use crate::system::random_hex;

const FAILED: &str = "ERR Errors trying to SHUTDOWN. Check logs.";

/// Takes up the role that the node starts in, once its data is loaded. Returns what its files held.
pub fn begin(node: &mut Node, origin: Option<Origin>) -> Files {
    if let Some(cluster) = &node.cluster {
        node.history.shard = cluster.routing.shard().0.to_string();
    }
    let origin = origin.filter(|origin| origin.database < node.store.keyspace.databases().len());
    let has_keys = !node.store.keyspace.is_empty() || !node.store.keyspace[0].hidden().is_empty();
    let mut files = recovery::judge(origin.as_ref(), has_keys);
    match origin {
        Some(origin) if recovery::is_foreign(&origin, &node.history.shard) => {
            node.history.disown_files();
            files = Files::Empty;
        }
        Some(origin) => {
            node.replication.adopt(&mut node.history, origin);
            // Others may have had more under the old id, so nothing can be added to it.
            if node.history.has_whole_copy() {
                node.history.branch(fresh_id(&node.history));
            }
            update_recording(&node.moves, &node.history, &node.persistence.aof, &mut node.store);
        }
        None => {}
    }
    node.history.is_suspect = files != Files::Whole;
    if let Some((host, port)) = node.settings.replicaof.clone() {
        follow(node, host, port, false);
    } else if node.cluster.is_none() {
        lead(node, node.history.term().restarted());
    }
    files
}

fn fresh_id(history: &History) -> String {
    if machine::disables("a copy knows its place") { history.id().into() } else { random_hex(40) }
}

/// Becomes a replica, or turns to another primary.
pub fn follow(node: &mut Node, host: String, port: u16, other_shard: bool) {
    upstream::prepare_to_follow(
        &mut node.replication,
        &mut node.history,
        &mut node.clients,
        other_shard,
    );
    close_link(node);
    node.replication.follow(host, port);
    end_waits(node);
    report_to_bus(node);
}

/// Becomes a primary, or stays one, in a new term.
pub fn lead(node: &mut Node, term: Term) {
    if node.replication.is_replica() {
        close_link(node);
        upstream::promote(&mut node.replication);
    }
    feed::disconnect_all(&mut node.replication, &mut node.clients);
    node.history.lead(term, fresh_id(&node.history));
    update_recording(&node.moves, &node.history, &node.persistence.aof, &mut node.store);
    exchange_with_aof(node);
    report_to_bus(node);
}

pub fn replace_data(node: &mut Node, dataset: Dataset) -> Result<(), String> {
    let Node { scripting, observers, clients, store, settings, .. } = node;
    dataset::install(scripting, observers, clients, store, settings, dataset)
}

/// Stops taking changes from the primary.
pub fn suspend(node: &mut Node) {
    node.replication.suspend();
    close_link(node);
}

fn end_waits(node: &mut Node) {
    const DEMOTED: &str = "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
    // In a cluster they are redirected instead.
    if node.cluster.is_none() {
        blocked::redirect_blocked(
            &mut node.observers.blocked,
            &mut node.clients,
            &node.settings,
            |_, _, _| Some(DEMOTED.into()),
        );
    }
    for client in node.observers.blocked.for_acks() {
        finish_wait(
            &mut node.observers.blocked,
            &mut node.clients,
            &node.settings,
            client,
            |reply| reply.error(DEMOTED),
        );
    }
}

/// Clears away what a link had set up, however it ended.
pub fn close_link(node: &mut Node) {
    if node.replication.is_replica() {
        upstream::close(
            &mut node.replication,
            &mut node.persistence,
            &mut node.observers,
            &mut node.clients,
            &node.settings,
        );
        report_to_bus(node);
    }
}

pub fn set_link_state(node: &mut Node, state: LinkState) {
    node.replication.set_link_state(state);
    report_to_bus(node);
}

/// Changes role outside a cluster, and keeps the setting in step for CONFIG REWRITE.
pub fn set_primary(node: &mut Node, primary: Option<(String, u16)>) {
    node.settings =
        Arc::new(Settings { replicaof: primary.clone(), ..Settings::clone(&node.settings) });
    node.store.reconfigure(Arc::clone(&node.settings));
    match primary {
        Some((host, port)) => {
            node.replication.fall_behind();
            follow(node, host, port, false);
        }
        None if node.replication.is_replica() => {
            lead(node, node.history.term().succeeded(Epoch(0)))
        }
        None => {}
    }
}

pub fn abort_failover(node: &mut Node, reason: &str) {
    warn!("The failover has ended without a change: {reason}");
    if failover::is_handing_over(&node.replication) {
        set_primary(node, None);
    }
    end_failover(node);
}

pub fn end_failover(node: &mut Node) {
    node.replication.failover = None;
    waits::end_pause(node, Reason::Failover);
}

/// The replica's half, on `PSYNC id offset FAILOVER`.
pub fn take_over(node: &mut Node, id: &[u8]) -> Outcome {
    if !node.replication.is_replica() || node.cluster.is_some() {
        return fail("ERR PSYNC FAILOVER can't be sent to a master.");
    }
    if id != node.history.id().as_bytes() {
        return fail("ERR PSYNC FAILOVER replid must match my replid.");
    }
    set_primary(node, None);
    Ok(())
}

/// The primary cannot go on from our copy, whose history it has up to `shared`. Returns whether it
/// has all our writes.
pub fn begin_full_sync(node: &mut Node, shared: Option<u64>) -> bool {
    let includes_copy = shared.is_some_and(|offset| node.history.is_covered_by(offset));
    node.replication.fall_behind();
    node.clients.settle_fenced(includes_copy);
    set_link_state(node, LinkState::Syncing);
    includes_copy
}

/// Gives up the old data once both copies no longer fit, and returns whether it has.
pub fn make_room_for_copy(node: &mut Node) -> bool {
    let drops = eviction::is_over_limit(&node.history, &node.persistence.aof, &node.settings)
        && !node.store.keyspace.is_empty()
        && !node.persistence.aside.is_writing();
    if drops {
        warn!("Dropping the old data, because it does not fit in maxmemory beside the new");
        feed::disconnect_all(&mut node.replication, &mut node.clients);
        node.history.drop_data();
        node.persistence.loading = Some(Loading::default());
        report_to_bus(node);
        node.observers.watches.disturb_where(|_, _| true);
        node.store.keyspace.clear();
        observers::databases_changed(
            &mut node.observers.tracking,
            &mut node.observers.blocked,
            &mut node.clients,
            &node.settings,
        );
    }
    drops
}

/// Replaces the data with a primary's snapshot. The AOF's files no longer lead to it.
pub fn adopt_copy(node: &mut Node, mut dataset: Dataset, origin: Origin) -> Result<(), String> {
    let Origin { database, term, lineage, .. } = dataset.origin.take().unwrap_or_default();
    let open = std::mem::take(&mut dataset.open_slots);
    if database >= node.store.keyspace.databases().len() {
        return Err(format!("its stream uses database {database}"));
    }
    replace_data(node, dataset)?;
    feed::disconnect_all(&mut node.replication, &mut node.clients);
    node.replication.adopt(&mut node.history, Origin { database, term, lineage, ..origin });
    node.replication.catch_up_at(&node.history, 0);
    if let Some(cluster) = &node.cluster {
        open_slots::adopt(&node.store, cluster, &open);
        departures::note_new_copy(&mut node.moves, cluster);
    }
    node.persistence.aside.data_replaced();
    node.persistence.loading = None;
    node.persistence.saver.scheduled |= !node.settings.save.is_empty();
    Ok(())
}

pub fn cancel_shutdown(node: &mut Node) {
    for id in std::mem::take(&mut node.shutdown).askers {
        node.clients.find(id).into_iter().for_each(|client| {
            finish_wait(
                &mut node.observers.blocked,
                &mut node.clients,
                &node.settings,
                client,
                |reply| reply.error(FAILED),
            )
        });
    }
    node.history.is_stopping = false;
    node.cluster.iter().for_each(|cluster| cluster.bus.stay());
    node.replication.resume();
    waits::end_pause(node, Reason::Shutdown);
}

//! Changes of role and of the data as a whole, each of which has consequences in many parts.

use std::sync::Arc;

use slotwise_commands::{Outcome, fail};
use slotwise_settings::Settings;
use tracing::warn;

use super::consequences::update_recording;
use super::effects::report_to_bus;
use super::{eviction, waits};
use crate::blocked::{self, finish_wait};
use crate::history::origin::Origin;
use crate::node::Node;
use crate::observers;
use crate::pause::Reason;
use crate::persistence::dataset::{self, Dataset};
use crate::persistence::loading::Loading;
use crate::replication::upstream::{self, LinkState};
use crate::replication::{failover, feed};
use crate::system::random_hex;

const FAILED: &str = "ERR Errors trying to SHUTDOWN. Check logs.";

/// Takes up the role that the node starts in, once its data is loaded.
pub fn begin(node: &mut Node, origin: Option<Origin>) {
    if let Some(origin) =
        origin.filter(|origin| origin.database < node.store.keyspace.databases().len())
    {
        node.replication.adopt(&mut node.history, origin);
        node.history.branch(random_hex(40));
        update_recording(&node.moves, &node.history, &node.persistence.aof, &mut node.store);
    }
    if let Some((host, port)) = node.settings.replicaof.clone() {
        follow(node, host, port, false);
    }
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

pub fn promote(node: &mut Node) {
    if node.replication.is_replica() {
        close_link(node);
        upstream::promote(&mut node.replication, &mut node.history, &mut node.clients);
        update_recording(&node.moves, &node.history, &node.persistence.aof, &mut node.store);
        report_to_bus(node);
    }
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
        Some((host, port)) => follow(node, host, port, false),
        None => promote(node),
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

/// Gives up the old data once both copies no longer fit, and returns whether it has.
pub fn make_room_for_copy(node: &mut Node) -> bool {
    let drops = eviction::is_over_limit(&node.history, &node.persistence.aof, &node.settings)
        && !node.store.keyspace.is_empty();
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
pub fn adopt_copy(node: &mut Node, dataset: Dataset, origin: Origin) -> Result<(), String> {
    let database = dataset.origin.as_ref().map_or(0, |saved| saved.database);
    if database >= node.store.keyspace.databases().len() {
        return Err(format!("its stream uses database {database}"));
    }
    dataset::install(
        &mut node.scripting,
        &mut node.observers,
        &mut node.clients,
        &mut node.store,
        &node.settings,
        dataset,
    )?;
    feed::disconnect_all(&mut node.replication, &mut node.clients);
    node.replication.adopt(&mut node.history, Origin { database, ..origin });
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
    node.replication.resume();
    waits::end_pause(node, Reason::Shutdown);
}

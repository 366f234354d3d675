//! The data side of a cluster node: it routes commands, and does what the bus asks.

mod command;
mod migrate;
pub mod moves;
mod route;
mod slot_stats;

use std::sync::Arc;
use std::task::Poll;

pub use command::{ROWS, query};
use command::{enabled, execute, slot_range};
pub use migrate::Migrations;
pub use route::{is_redirection, route};
use slotwise_bus::{Bus, Effect, NodeId, ReplicationStatus, Routing, StartError};
use slotwise_settings::Settings;
use slotwise_tls::Tls;
use tokio::sync::mpsc::UnboundedReceiver;

use crate::clients::pause::{self, Reason, Scope};
use crate::prelude::*;
use crate::{pubsub, replication};

pub struct ClusterSide {
    pub bus: Bus,
    pub routing: Arc<Routing>,
    version: u64,
    effects: UnboundedReceiver<Effect>,
    /// The primary that the bus last told the data side to replicate.
    pub following: Option<NodeId>,
}

pub fn start(settings: &Settings, tls: &Tls) -> Result<ClusterSide, StartError> {
    let (bus, effects) = Bus::start(settings, tls)?;
    Ok(ClusterSide { version: 0, routing: bus.routing(), bus, effects, following: None })
}

fn side(node: &Node) -> &ClusterSide {
    node.cluster.as_ref().expect("the node is in cluster mode")
}

fn bus(node: &Node) -> &Bus {
    &side(node).bus
}

fn routing(node: &Node) -> &Routing {
    &side(node).routing
}

pub fn tick(node: &mut Node) {
    node.migrations.close_idle();
    if node.cluster.is_some() && node.persistence.has_started {
        moves::review(node);
        node.memory.census.step(&node.store);
    }
}

/// Effects wait until the data is there for them to act on.
pub fn loaded(node: &mut Node) {
    report(node);
    if node.cluster.is_some() {
        moves::leftovers::find(node);
    }
    let (Some(cluster), shared) = (&node.cluster, node.shared) else { return };
    let database = &node.store.keyspace[0];
    cluster.bus.loaded(!database.is_empty() || !database.hidden().is_empty());
    refresh(node, None);
    slotwise_host::task::spawn(async move {
        let next = |node: &mut Node, cx: &mut std::task::Context| {
            node.cluster.as_mut().map_or(Poll::Ready(None), |cluster| cluster.effects.poll_recv(cx))
        };
        while let Some(effect) = std::future::poll_fn(|cx| shared.with(|node| next(node, cx))).await
        {
            shared.with(|node| refresh(node, Some(effect)));
        }
    });
}

/// Makes sure that no command runs by an outdated routing.
#[inline]
pub fn catch_up(node: &mut Node) {
    if node.cluster.as_ref().is_some_and(|cluster| cluster.bus.routing_version() != cluster.version)
        && node.persistence.has_started
    {
        refresh(node, None);
    }
}

fn refresh(node: &mut Node, first: Option<Effect>) {
    first.into_iter().for_each(|effect| carry_out(node, effect));
    let mut rerouted = false;
    // The effects that came with a routing must be done before it is used, and none from a later one.
    while let Some(cluster) = &mut node.cluster {
        if let Ok(effect) = cluster.effects.try_recv() {
            carry_out(node, effect);
        } else if cluster.version != cluster.bus.routing_version() {
            cluster.version = cluster.bus.routing_version();
            let before = std::mem::replace(&mut cluster.routing, cluster.bus.routing());
            moves::departures::note(node, &before);
            rerouted = true;
        } else {
            break;
        }
    }
    if let Some(routing) =
        node.cluster.as_ref().filter(|_| rerouted).map(|cluster| Arc::clone(&cluster.routing))
    {
        route::redirect_blocked(node);
        pubsub::keep_shard_channels(node, routing.shard_slots());
        moves::review(node);
        node.clients.release();
    }
}

fn carry_out(node: &mut Node, effect: Effect) {
    match effect {
        Effect::Follow { primary, shard_changed } => {
            node.cluster.iter_mut().for_each(|cluster| cluster.following = Some(primary.id));
            replication::follow(node, primary.host.to_string(), primary.port, shard_changed);
        }
        Effect::BecomePrimary => {
            node.cluster.iter_mut().for_each(|cluster| cluster.following = None);
            replication::promote(node);
        }
        Effect::DropSlots(slots) => moves::drop_slots(node, &slots),
        Effect::PauseWrites { until } => {
            pause::begin(node, Reason::ClusterFailover, Scope::Writes, Some(until));
            moves::confirm_pause(node);
        }
        Effect::Unpause => pause::end(node, Reason::ClusterFailover),
        Effect::Published(delivery) => {
            _ = pubsub::deliver(node, &delivery.channel, &delivery.message, delivery.sharded)
        }
        Effect::Decongested => node.clients.release(),
        Effect::RoutingChanged => {}
    }
}

/// Tells the bus how fresh this node's data is.
#[inline]
pub fn report(node: &Node) {
    if let Some(cluster) = &node.cluster {
        let complete = node.replication.has_whole_copy() || !node.replication.is_replica();
        let offset = if complete { node.replication.offset() } else { 0 };
        cluster.bus.report(ReplicationStatus {
            offset,
            following: cluster.following,
            complete,
            link_up: node.replication.link_is_up(),
        });
    }
}

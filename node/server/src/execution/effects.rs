//! Carries out what the bus asks for, and tells it how fresh the data is.

use std::sync::Arc;

use slotwise_bus::Effect;
use slotwise_host::Instant;

use super::moves::{self, drop_slots};
use super::{fence, roles, waits};
use crate::cluster::{self, ClusterSide, News, route};
use crate::moves::departures;
use crate::node::Node;
use crate::pause::{Reason, Scope};
use crate::pubsub;

/// Makes sure that no command runs by an outdated routing.
#[inline]
pub fn catch_up(node: &mut Node) {
    if node.cluster.as_ref().is_some_and(|cluster| cluster.is_outdated())
        && node.persistence.has_started
    {
        refresh(node, None);
    }
}

pub fn refresh(node: &mut Node, first: Option<Effect>) {
    first.into_iter().for_each(|effect| carry_out(node, effect));
    let mut rerouted = false;
    while let Some(news) = node.cluster.as_mut().and_then(ClusterSide::next_news) {
        match news {
            News::Effect(effect) => carry_out(node, effect),
            News::Rerouted(before) => {
                departures::note(&mut node.moves, cluster::side(&node.cluster), &before);
                rerouted = true;
            }
        }
    }
    let routing =
        node.cluster.as_ref().filter(|_| rerouted).map(|cluster| Arc::clone(&cluster.routing));
    if let Some(routing) = &routing {
        node.history.shard = routing.shard().0.to_string();
        route::redirect_blocked(
            &mut node.observers.blocked,
            &mut node.clients,
            routing,
            &node.settings,
        );
    }
    fence::review(node, Instant::now());
    if let Some(routing) = routing {
        pubsub::keep_shard_channels(
            &mut node.observers.pubsub,
            &mut node.clients,
            &node.settings,
            routing.shard_slots(),
        );
        moves::review(node);
        node.clients.release();
    }
}

fn carry_out(node: &mut Node, effect: Effect) {
    match effect {
        Effect::Follow { primary, shard_changed } => {
            let before =
                node.cluster.as_mut().and_then(|cluster| cluster.following.replace(primary.id));
            if before != Some(primary.id) {
                node.replication.fall_behind();
            }
            roles::follow(node, primary.host.to_string(), primary.port, shard_changed);
        }
        Effect::Lead(term) => {
            node.cluster.iter_mut().for_each(ClusterSide::note_lead);
            roles::lead(node, term);
        }
        Effect::Lease(lease) => {
            node.cluster.iter_mut().for_each(|cluster| cluster.lease = lease);
            node.clients.release();
        }
        Effect::DropSlots(slots) => {
            if !fence::is_open(node, Instant::now()) {
                node.clients.settle_fenced(false);
            }
            // Those who wait for these keys must hear that they have moved, and not that they are gone.
            let latest = cluster::side(&node.cluster).bus.routing();
            route::redirect_blocked(
                &mut node.observers.blocked,
                &mut node.clients,
                &latest,
                &node.settings,
            );
            drop_slots(node, &slots);
        }
        Effect::PauseWrites { until } => {
            node.pause.begin(Reason::ClusterFailover, Scope::Writes, Some(until));
            crate::moves::confirm_pause(
                &mut node.moves,
                &node.history,
                cluster::side(&node.cluster),
            );
        }
        Effect::Unpause => waits::end_pause(node, Reason::ClusterFailover),
        Effect::Published(delivery) => {
            _ = pubsub::deliver(
                &node.observers.pubsub,
                &mut node.clients,
                &node.settings,
                &delivery.channel,
                &delivery.message,
                delivery.sharded,
            )
        }
        Effect::Decongested => node.clients.release(),
        Effect::RoutingChanged => {}
    }
}

/// Tells the bus how fresh this node's data is.
#[inline]
pub fn report_to_bus(node: &Node) {
    if let Some(cluster) = &node.cluster {
        cluster.report(&node.replication, &node.history, &node.store);
    }
}

//! Carries out what the bus asks for, and tells it how fresh the data is.

use std::sync::Arc;

use slotwise_bus::Effect;

use super::moves::{self, drop_slots};
use super::{roles, waits};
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
    if let Some(routing) =
        node.cluster.as_ref().filter(|_| rerouted).map(|cluster| Arc::clone(&cluster.routing))
    {
        route::redirect_blocked(
            &mut node.observers.blocked,
            &mut node.clients,
            cluster::side(&node.cluster),
            &node.settings,
        );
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
            node.cluster.iter_mut().for_each(|cluster| cluster.following = Some(primary.id));
            roles::follow(node, primary.host.to_string(), primary.port, shard_changed);
        }
        Effect::BecomePrimary => {
            node.cluster.iter_mut().for_each(|cluster| cluster.following = None);
            roles::promote(node);
        }
        Effect::DropSlots(slots) => drop_slots(node, &slots),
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
        cluster.report(&node.replication, &node.history);
    }
}

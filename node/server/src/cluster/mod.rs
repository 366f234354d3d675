//! The data side of a cluster node: it routes commands, and talks to the bus.

pub mod open_slots;
pub mod route;

use std::sync::Arc;
use std::task::{Context, Poll};

use slotwise_bus::{
    Bus, Effect, Lease, NodeId, Position, ReplicationStatus, Routing, SlotData, StartError, Term,
};
use slotwise_commands::arguments::int;
use slotwise_commands::{Args, Outcome, Stop, Store, fail};
use slotwise_keyspace::Database;
use slotwise_resp::Reply;
use slotwise_settings::Settings;
use slotwise_slot::Slot;
use slotwise_tls::Tls;
use tokio::sync::mpsc::UnboundedReceiver;

use crate::history::History;
use crate::replication::Replication;

const DISABLED: Stop = Stop::fixed("ERR This instance has cluster support disabled");

pub struct ClusterSide {
    pub bus: Bus,
    pub routing: Arc<Routing>,
    version: u64,
    effects: UnboundedReceiver<Effect>,
    /// The primary that the bus last told the data side to replicate.
    pub following: Option<NodeId>,
    pub lease: Lease,
    /// The members of the shard when this primary's term was saved.
    saved_mates: Vec<NodeId>,
}

/// What the bus has for the data side.
pub enum News {
    Effect(Effect),
    /// A new routing is in force, in place of this one.
    Rerouted(Arc<Routing>),
}

impl ClusterSide {
    #[inline]
    pub fn is_outdated(&self) -> bool {
        self.bus.routing_version() != self.version
    }

    pub fn note_lead(&mut self) {
        self.following = None;
        self.saved_mates = self.bus.inspect(|view| view.mates().map(|mate| mate.id).collect());
    }

    pub fn poll_effect(&mut self, cx: &mut Context) -> Poll<Option<Effect>> {
        self.effects.poll_recv(cx)
    }

    /// The effects that came with a routing must be done before it is used, and none from a later one.
    pub fn next_news(&mut self) -> Option<News> {
        if let Ok(effect) = self.effects.try_recv() {
            return Some(News::Effect(effect));
        }
        if !self.is_outdated() {
            return None;
        }
        self.version = self.bus.routing_version();
        let before = std::mem::replace(&mut self.routing, self.bus.routing());
        if Arc::ptr_eq(&before, &self.routing) {
            self.next_news()
        } else {
            Some(News::Rerouted(before))
        }
    }

    #[inline]
    pub fn report(&self, replication: &Replication, history: &History, store: &Store) {
        let Position { term, offset } = history.position();
        self.bus.report(ReplicationStatus {
            term,
            offset,
            following: self.following,
            // A primary does not count its changes until it has had a replica.
            complete: history.has_place(),
            link_up: replication.link_is_up(),
            is_current: replication.is_current(history),
            has_unplaced_keys: history.is_unplaced()
                && term == Term::NONE
                && !store.keyspace.is_empty(),
            attached: replication.attendance.attached,
            detachments: replication.attendance.detachments,
        });
    }
}

/// A replica is fed only once `nodes.conf` names it, or a restart would not know to wait for it.
pub fn check_member(cluster: &ClusterSide, replica: NodeId) -> Outcome {
    if cluster.saved_mates.contains(&replica) {
        return Ok(());
    }
    if !cluster.bus.inspect(|view| view.mates().any(|mate| mate.id == replica)) {
        return fail("NOMASTERLINK This primary has yet to hear of the replica on the cluster bus");
    }
    let unsaved = |error| {
        Stop::error(format!("NOMASTERLINK This primary cannot save its nodes.conf: {error}"))
    };
    cluster.bus.save().map_err(unsaved)
}

/// For what can only happen in cluster mode.
pub fn side(cluster: &Option<ClusterSide>) -> &ClusterSide {
    cluster.as_ref().expect("the node is in cluster mode")
}

pub fn start(settings: &Settings, tls: &Tls) -> Result<ClusterSide, StartError> {
    let (bus, effects) = Bus::start(settings, tls)?;
    Ok(ClusterSide {
        version: 0,
        routing: bus.routing(),
        bus,
        effects,
        following: None,
        lease: Lease::default(),
        saved_mates: Vec::new(),
    })
}

pub fn enabled(cluster: &Option<ClusterSide>) -> Outcome {
    cluster.as_ref().map(drop).ok_or(DISABLED)
}

struct Keys<'a>(&'a Database);

impl SlotData for Keys<'_> {
    fn keys_in_slot(&self, slot: Slot) -> usize {
        self.0.slot_len(slot)
    }

    fn total_keys(&self) -> usize {
        self.0.len()
    }
}

/// Changes this node's view on the data side's own account.
pub fn execute(store: &Store, cluster: &ClusterSide, command: slotwise_bus::Command) -> Outcome {
    let outcome = cluster.bus.execute(command, &Keys(store.database()));
    outcome.map_err(|error| Stop::error(format!("ERR {error}")))
}

/// Carries out a client's command that had to wait, and saves it.
pub fn apply(
    store: &Store,
    cluster: &ClusterSide,
    command: slotwise_bus::Command,
) -> Result<(), String> {
    cluster.bus.apply(command, &Keys(store.database())).map_err(|error| format!("ERR {error}"))
}

pub fn query(store: &Store, cluster: &ClusterSide, tls: bool, args: Args, reply: &mut Reply) {
    cluster.bus.command(args, tls, &Keys(store.database()), reply);
}

pub fn slot_range(first: &[u8], last: &[u8]) -> Outcome<impl Iterator<Item = Slot> + use<>> {
    let slot = |number| {
        int(number).ok().and_then(Slot::new).ok_or(Stop::fixed("ERR Invalid or out of range slot"))
    };
    let (first, last) = (slot(first)?, slot(last)?);
    if first > last {
        return fail(format!(
            "ERR Start slot number {first} is greater than end slot number {last}."
        ));
    }
    Ok((first.number()..=last.number()).filter_map(Slot::new))
}

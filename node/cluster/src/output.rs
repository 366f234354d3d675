//! What the protocol asks of its driver.

use slotwise_slot::SlotSet;

use crate::wire::{Kind, Message};
use crate::{Host, Lease, LinkId, Millis, NodeId, Term};

#[derive(Debug, Default)]
#[must_use]
pub struct Output {
    /// The new text of `nodes.conf`.
    pub save: Option<String>,
    /// The text holds a promise, such as a vote. No message may leave until it is on disk.
    pub binding: bool,
    pub actions: Vec<Action>,
    pub effects: Vec<Effect>,
    /// Whether [`Cluster::routing`](crate::Cluster::routing) may differ from the last one.
    pub routing_changed: bool,
    /// A new lease, which holds from after the effects.
    pub lease: Option<Lease>,
}

/// Work for the network.
#[derive(Debug)]
pub enum Action {
    /// The host is an IP address or a name to look up.
    Connect {
        link: LinkId,
        host: String,
        port: u16,
    },
    Send {
        link: LinkId,
        message: Box<Message>,
    },
    Close(LinkId),
}

/// Work for the data side.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Effect {
    /// Replicate this primary. With `shard_changed`, the present data is no copy of its data.
    Follow {
        primary: Primary,
        shard_changed: bool,
    },
    /// Go on as a primary, in a new term.
    Lead(Term),
    DropSlots(SlotSet),
    /// Hold writes for this long, and answer with [`Cluster::paused`](crate::Cluster::paused).
    PauseWrites(Millis),
    Unpause,
    HandoverEnded(HandoverOutcome),
}

/// Where a replica gets its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Primary {
    pub id: NodeId,
    /// Empty while the primary's address is unknown.
    pub host: Host,
    pub port: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HandoverOutcome {
    /// This replica has every write and now owns the slots.
    HandedOver(NodeId),
    /// The node owns no slots.
    NotNeeded,
    NoReplica,
    /// Too few primaries are left to elect a replica.
    NoQuorum,
    TimedOut,
}

/// Messages counted by kind, for CLUSTER INFO.
#[derive(Clone, Debug, Default)]
pub struct Traffic([u64; Kind::ALL.len()]);

impl Traffic {
    pub(crate) fn count(&mut self, kind: Kind, messages: usize) {
        self.0[kind as usize] += messages as u64;
    }

    pub fn by_kind(&self) -> impl Iterator<Item = (Kind, u64)> {
        Kind::ALL.into_iter().zip(self.0)
    }
}

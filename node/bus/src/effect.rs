//! What the bus asks of the data side.

use slotwise_cluster::Primary;
use slotwise_host::Instant;
use slotwise_slot::SlotSet;
use tokio::sync::OwnedSemaphorePermit;

/// To be carried out in order.
#[derive(Debug)]
pub enum Effect {
    /// Replicate this primary, and report it as `following` from now on. It comes again when the
    /// primary's address changes; the host is empty while that is unknown. With `shard_changed`,
    /// the present data is no copy of that primary's and must not be reported as `complete`.
    Follow {
        primary: Primary,
        shard_changed: bool,
    },
    /// Stop replicating, and keep the data.
    BecomePrimary,
    /// Delete the keys of these slots, here and on the replicas.
    DropSlots(SlotSet),
    /// Hold everything that would advance the replication offset, expiry included, and answer
    /// with [`Bus::paused`](crate::Bus::paused). Held commands must be routed again afterwards.
    PauseWrites {
        until: Instant,
    },
    Unpause,
    /// [`Bus::routing`](crate::Bus::routing) has a new snapshot.
    RoutingChanged,
    Published(Delivery),
    /// [`Bus::congested`](crate::Bus::congested) has become false.
    Decongested,
}

/// A message that was published on another node.
#[derive(Debug)]
pub struct Delivery {
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
    pub sharded: bool,
    /// The bus stops reading publications while too many are undelivered.
    pub(crate) _room: OwnedSemaphorePermit,
}

//! What the bus asks of the data side.

use slotwise_cluster::{Primary, Term};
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
    /// Stop replicating, keep the data, and go on in this term.
    Lead(Term),
    /// It replaces the one before.
    Lease(Lease),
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

/// For how long a primary may run commands on keys, and acknowledge them. The default is never.
#[derive(Clone, Copy, Debug, Default)]
pub struct Lease {
    pub(crate) terms: slotwise_cluster::Lease,
    /// Its two ends on the data side's clock.
    pub(crate) ends: Option<[Instant; 2]>,
}

impl Lease {
    /// `attached` and `detachments` are as in the [`ReplicationStatus`](crate::ReplicationStatus),
    /// but as of now: the fence must not wait for the bus.
    #[inline]
    pub fn holds(&self, now: Instant, attached: usize, detachments: u64) -> bool {
        let Some([until, exposed_until]) = self.ends else { return false };
        let is_safe = attached >= self.terms.replicas;
        now < until && (is_safe || detachments == self.terms.detachments && now < exposed_until)
    }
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

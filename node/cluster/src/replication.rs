//! What the protocol knows of this node's data.

use crate::{NodeId, Time};

/// The data side's report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplicationStatus {
    /// How much of the shard's replication stream this node has produced or applied.
    pub offset: u64,
    /// The primary in the last `Follow` effect that the data side has carried out. It tells a
    /// report about the new shard from one that was already on its way.
    pub following: Option<NodeId>,
    /// The data is a whole copy of the shard's, as of `offset`.
    pub complete: bool,
    /// The stream from the primary is flowing.
    pub link_up: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Replication {
    status: ReplicationStatus,
    /// The data side has not yet said that it knows which shard this replica is in.
    foreign: bool,
    /// When the data was last known to be current.
    current_at: Option<Time>,
}

impl Replication {
    pub fn new(starts_as_replica: bool) -> Replication {
        Replication { foreign: starts_as_replica, ..Replication::default() }
    }

    pub fn report(&mut self, status: ReplicationStatus, primary: Option<NodeId>, now: Time) {
        if self.is_linked() {
            self.current_at = Some(now);
        }
        self.foreign &= status.following != primary;
        self.status = status;
    }

    pub fn changed_shard(&mut self) {
        self.foreign = true;
        self.current_at = None;
    }

    /// A primary's own data is current up to the moment when it steps down.
    pub fn stepped_down(&mut self, now: Time) {
        self.current_at = Some(now);
    }

    pub fn has_copy(&self) -> bool {
        self.status.complete && !self.foreign
    }

    pub fn is_linked(&self) -> bool {
        self.status.link_up && self.has_copy()
    }

    pub fn offset(&self) -> u64 {
        self.status.offset
    }

    pub fn current_at(&self, now: Time) -> Option<Time> {
        if self.is_linked() { Some(now) } else { self.current_at }
    }
}

//! What the protocol knows of this node's data.

use crate::{NodeId, Position, Term, Time};

/// The data side's report.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplicationStatus {
    /// How much of the shard's replication stream this node has produced or applied, in which term.
    pub term: Term,
    pub offset: u64,
    /// The primary in the last `Follow` effect that the data side has carried out. It tells a
    /// report about the new shard from one that was already on its way.
    pub following: Option<NodeId>,
    /// The data is a whole copy of the shard's, as of `offset`.
    pub complete: bool,
    /// The stream from the primary is flowing.
    pub link_up: bool,
    /// It has caught up with that primary since this process started, and needs no full sync.
    pub is_current: bool,
    /// It has keys that may be the shard's, from files that do not say where they end.
    pub has_unplaced_keys: bool,
    /// As a primary: how many replicas follow its stream, and how often one has stopped doing so.
    pub attached: usize,
    pub detachments: u64,
}

/// What a node has found in its files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Files {
    /// Nothing of its shard's.
    Empty,
    /// They may lack writes that a replica has.
    Partial,
    /// They name a term, in which no replica had synced yet. Any that has since is ahead.
    Uncounted,
    /// They were closed by a clean stop, so they have every write of the term in which they end.
    Whole,
}

#[derive(Debug, Default)]
pub(crate) struct Replication {
    status: ReplicationStatus,
    /// The data side has not yet said that it knows which shard this replica is in.
    foreign: bool,
    /// It has not said so since the process started, so what its files hold is still unknown.
    starting: bool,
    /// When the data was last known to be current.
    current_at: Option<Time>,
}

impl Replication {
    pub fn new(starts_as_replica: bool) -> Replication {
        Replication {
            foreign: starts_as_replica,
            starting: starts_as_replica,
            ..Replication::default()
        }
    }

    pub fn report(&mut self, status: ReplicationStatus, primary: Option<NodeId>, now: Time) {
        if self.is_linked() {
            self.current_at = Some(now);
        }
        self.foreign &= status.following != primary;
        self.starting &= self.foreign;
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

    pub fn is_starting(&self) -> bool {
        self.starting
    }

    pub fn has_copy(&self) -> bool {
        self.status.complete && !self.foreign
    }

    pub fn is_linked(&self) -> bool {
        self.status.link_up && self.has_copy()
    }

    pub fn is_current(&self, primary: Option<NodeId>) -> bool {
        self.status.is_current && self.status.following == primary && self.has_copy()
    }

    pub fn has_unplaced_keys(&self) -> bool {
        self.status.has_unplaced_keys && !self.foreign
    }

    pub fn position(&self) -> Position {
        Position { term: self.status.term, offset: self.status.offset }
    }

    pub fn attached(&self) -> usize {
        self.status.attached
    }

    pub fn detachments(&self) -> u64 {
        self.status.detachments
    }

    pub fn current_at(&self, now: Time) -> Option<Time> {
        if self.is_linked() { Some(now) } else { self.current_at }
    }
}

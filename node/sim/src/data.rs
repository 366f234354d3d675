//! A stand-in for the data side. It has no keys, and only says whom it follows and feeds.

use std::collections::BTreeSet;

use slotwise_cluster::{Effect, Lease, Millis, Primary, ReplicationStatus, SlotData, Term, Time};
use slotwise_slot::Slot;

use crate::Node;

#[derive(Debug, Default)]
pub(crate) struct Data {
    term: Term,
    complete: bool,
    pub upstream: Option<Primary>,
    pub linked: bool,
    is_current: bool,
    /// When the full sync that is under way will end.
    synced_at: Option<Millis>,
    pub lease: Lease,
    /// The replicas that it takes to be reading its stream.
    pub attached: BTreeSet<Node>,
    detachments: u64,
}

impl Data {
    pub fn apply(&mut self, effect: &Effect) {
        match *effect {
            Effect::Follow { primary, shard_changed } => {
                let earlier = self.upstream.replace(primary);
                self.is_current &= earlier.is_some_and(|earlier| earlier.id == primary.id);
                self.complete &= !shard_changed;
                self.drop_links();
            }
            Effect::Lead(term) => {
                self.upstream = None;
                self.term = term;
                (self.complete, self.is_current) = (true, false);
                self.drop_links();
            }
            // Nobody hands over, and no slot moves.
            _ => {}
        }
    }

    fn drop_links(&mut self) {
        self.unlink();
        self.detachments += std::mem::take(&mut self.attached).len() as u64;
    }

    pub fn unlink(&mut self) {
        (self.linked, self.synced_at) = (false, None);
    }

    /// A new link replaces any that the replica had.
    pub fn attach(&mut self, replica: Node) {
        self.detach(replica);
        self.attached.insert(replica);
    }

    pub fn detach(&mut self, replica: Node) {
        self.detachments += u64::from(self.attached.remove(&replica));
    }

    /// Takes a step towards being a copy of `source`. A full sync takes `sync_time`.
    pub fn pull(&mut self, source: &Data, now: Millis, sync_time: Millis) {
        self.is_current = self.complete || now >= *self.synced_at.get_or_insert(now + sync_time);
        if self.is_current {
            self.term = source.term;
            (self.complete, self.linked, self.synced_at) = (true, true, None);
        }
    }

    pub fn holds_lease(&self, clock: Time) -> bool {
        let Lease { until, replicas, exposed_until, detachments } = self.lease;
        let is_safe = self.attached.len() >= replicas;
        clock < until && (is_safe || self.detachments == detachments && clock < exposed_until)
    }

    pub fn status(&self) -> ReplicationStatus {
        ReplicationStatus {
            term: self.term,
            offset: 0,
            following: self.upstream.map(|primary| primary.id),
            complete: self.complete,
            link_up: self.linked,
            is_current: self.is_current,
            has_unplaced_keys: false,
            attached: self.attached.len(),
            detachments: self.detachments,
        }
    }
}

impl SlotData for Data {
    fn keys_in_slot(&self, _: Slot) -> usize {
        0
    }

    fn total_keys(&self) -> usize {
        0
    }
}

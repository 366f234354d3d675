//! A stand-in for the data side: a log of numbered writes, which replicas copy.

use std::collections::BTreeSet;

use slotwise_cluster::{
    Effect, Files, Lease, Millis, Position, Primary, ReplicationStatus, SlotData, Term, Time,
};
use slotwise_slot::{Slot, SlotSet};

use crate::Node;

/// The slots whose keys a node has, for tests that follow data from shard to shard.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    pub visible: SlotSet,
    /// Keys on their way in.
    pub hidden: SlotSet,
}

#[derive(Debug, Default)]
pub(crate) struct Data {
    /// What survives a restart, if the volume does, as with an AOF.
    pub log: Vec<u64>,
    /// The terms that the log has been through.
    pub lineage: Vec<Term>,
    pub contents: Contents,
    /// How many entries of the log are changes to the contents.
    pub edits: usize,
    pub complete: bool,
    /// The power failed under it, so the next process cannot tell whether the log is whole.
    pub lost_power: bool,
    pub upstream: Option<Primary>,
    pub linked: bool,
    is_current: bool,
    /// When the full sync that is under way will end.
    synced_at: Option<Millis>,
    pub paused_until: Millis,
    pub lease: Lease,
    /// The replicas that it takes to be reading its stream.
    pub attached: BTreeSet<Node>,
    detachments: u64,
}

impl Data {
    /// Returns what the new process finds.
    pub fn restart(&mut self) -> Files {
        let Data { log, lineage, contents, edits, complete, lost_power, .. } = std::mem::take(self);
        *self = Data { log, lineage, contents, edits, complete, ..Data::default() };
        match (complete, lost_power) {
            (false, _) => Files::Empty,
            (true, true) => Files::Partial,
            (true, false) => Files::Whole,
        }
    }

    pub fn apply(&mut self, effect: &Effect, now: Millis) {
        match *effect {
            Effect::Follow { primary, shard_changed } => {
                let earlier = self.upstream.replace(primary);
                self.is_current &= earlier.is_some_and(|earlier| earlier.id == primary.id);
                self.complete &= !shard_changed;
                self.drop_links();
            }
            Effect::Lead(term) => {
                self.upstream = None;
                self.lineage.push(term);
                (self.complete, self.is_current) = (true, false);
                self.drop_links();
            }
            Effect::PauseWrites(span) => self.paused_until = now + span,
            Effect::Unpause => self.paused_until = 0,
            Effect::DropSlots(_) | Effect::HandoverEnded(_) => {}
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
        let partial = self.complete && source.log.starts_with(&self.log);
        self.is_current = partial || now >= *self.synced_at.get_or_insert(now + sync_time);
        if self.is_current {
            if !partial || source.log.len() > self.log.len() {
                self.log.clone_from(&source.log);
                (self.contents, self.edits) = (source.contents.clone(), source.edits);
            }
            self.lineage.clone_from(&source.lineage);
            (self.complete, self.linked, self.synced_at) = (true, true, None);
        }
    }

    pub fn holds_lease(&self, clock: Time) -> bool {
        let Lease { until, replicas, exposed_until, detachments } = self.lease;
        let is_safe = self.attached.len() >= replicas;
        clock < until && (is_safe || self.detachments == detachments && clock < exposed_until)
    }

    pub fn position(&self) -> Position {
        Position {
            term: self.lineage.last().copied().unwrap_or_default(),
            offset: self.log.len() as u64,
        }
    }

    pub fn status(&self) -> ReplicationStatus {
        ReplicationStatus {
            term: self.position().term,
            offset: self.log.len() as u64,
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

/// Writes belong to the shard and to no slot, so slots can always be moved.
impl SlotData for Data {
    fn keys_in_slot(&self, _: Slot) -> usize {
        0
    }

    fn total_keys(&self) -> usize {
        self.log.len() - self.edits + self.contents.visible.len()
    }
}

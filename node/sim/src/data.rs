//! A stand-in for the data side: a log of numbered writes, which replicas copy.

use slotwise_cluster::{Effect, Millis, Primary, ReplicationStatus, SlotData};
use slotwise_slot::{Slot, SlotSet};

/// The slots whose keys a node has, for tests that follow data from shard to shard.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Contents {
    pub visible: SlotSet,
    /// Keys on their way in.
    pub hidden: SlotSet,
}

#[derive(Debug, Default)]
pub(crate) struct Data {
    /// What survives a restart, if the volume does.
    pub log: Vec<u64>,
    pub contents: Contents,
    /// How many entries of the log are changes to the contents.
    pub edits: usize,
    pub complete: bool,
    pub upstream: Option<Primary>,
    pub linked: bool,
    /// When the full sync that is under way will end.
    pub synced_at: Option<Millis>,
    pub paused_until: Millis,
}

impl Data {
    pub fn restart(&mut self) {
        let Data { log, contents, edits, complete, .. } = std::mem::take(self);
        *self = Data { log, contents, edits, complete, ..Data::default() };
    }

    pub fn apply(&mut self, effect: &Effect, now: Millis) {
        match *effect {
            Effect::Follow { primary, shard_changed } => {
                self.upstream = Some(primary);
                self.complete &= !shard_changed;
                self.unlink();
            }
            Effect::BecomePrimary => {
                self.upstream = None;
                self.unlink();
            }
            Effect::PauseWrites(span) => self.paused_until = now + span,
            Effect::Unpause => self.paused_until = 0,
            Effect::DropSlots(_) | Effect::HandoverEnded(_) => {}
        }
    }

    pub fn unlink(&mut self) {
        (self.linked, self.synced_at) = (false, None);
    }

    /// Takes a step towards being a copy of `source`. A full sync takes `sync_time`.
    pub fn pull(&mut self, source: &Data, now: Millis, sync_time: Millis) {
        let partial = self.complete && source.log.starts_with(&self.log);
        if partial || now >= *self.synced_at.get_or_insert(now + sync_time) {
            if !partial || source.log.len() > self.log.len() {
                self.log.clone_from(&source.log);
                (self.contents, self.edits) = (source.contents.clone(), source.edits);
            }
            (self.complete, self.linked, self.synced_at) = (true, true, None);
        }
    }

    pub fn status(&self) -> ReplicationStatus {
        ReplicationStatus {
            offset: self.log.len() as u64,
            following: self.upstream.map(|primary| primary.id),
            complete: self.complete,
            link_up: self.linked,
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

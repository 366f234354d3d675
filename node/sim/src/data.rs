//! A stand-in for the data side: a log of numbered writes, which replicas copy.

use slotwise_cluster::{Effect, Millis, Primary, ReplicationStatus, SlotData};
use slotwise_slot::Slot;

#[derive(Debug, Default)]
pub(crate) struct Data {
    /// What survives a restart, if the volume does.
    pub log: Vec<u64>,
    pub complete: bool,
    pub upstream: Option<Primary>,
    pub linked: bool,
    /// When the full sync that is under way will end.
    pub synced_at: Option<Millis>,
    pub paused_until: Millis,
}

impl Data {
    pub fn restart(&mut self) {
        *self =
            Data { log: std::mem::take(&mut self.log), complete: self.complete, ..Data::default() };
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
    pub fn pull(&mut self, source: &[u64], now: Millis, sync_time: Millis) {
        let partial = self.complete && source.starts_with(&self.log);
        if partial || now >= *self.synced_at.get_or_insert(now + sync_time) {
            source.clone_into(&mut self.log);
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
        self.log.len()
    }
}

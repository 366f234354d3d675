//! A move on its source, as the request path sees it: which changes to keep, and which writes to hold.

use std::sync::Arc;

use slotwise_keyspace::{Database, Layout};
use slotwise_slot::{Slot, SlotSet};
use tokio::sync::Notify;

use super::changes::{self, Change};
use super::courier::PARCEL;
use super::record::{Ending, Record};
use crate::execution::Run;

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// Before the snapshot, changes need not be kept.
    Preparing,
    Copying,
    /// Writes wait, and the move can still be called off.
    Holding,
    /// The target has been told to take the slots. Writes wait until it is known whether it has.
    Switching,
}

pub struct Export {
    pub record: Record,
    pub phase: Phase,
    /// Set to call the move off.
    pub stop: Option<Ending>,
    /// Parcels of changes since the cursor last advanced.
    pub changes: Vec<Vec<u8>>,
    pub congested: bool,
    bell: Arc<Notify>,
}

impl Export {
    pub fn new(record: Record, bell: Arc<Notify>) -> Export {
        Export {
            record,
            phase: Phase::Preparing,
            stop: None,
            changes: Vec::new(),
            congested: false,
            bell,
        }
    }

    pub fn wake(&self) {
        self.bell.notify_one();
    }

    pub fn held(&self) -> Option<&SlotSet> {
        let holds = self.congested || matches!(self.phase, Phase::Holding | Phase::Switching);
        holds.then_some(&self.record.slots)
    }

    pub fn note(&mut self, change: &Change, database: &mut Database) {
        if matches!(self.phase, Phase::Preparing | Phase::Switching) {
            return;
        }
        if changes::empties_all(change.command) {
            self.stop = Some(Ending::Failed("the source was flushed".into()));
        }
        let slot = change.keys.first().map(|key| Slot::of(key));
        let is_data = matches!(change.command.run, Run::Data(_));
        let Some(slot) = slot.filter(|&slot| is_data && self.record.slots.contains(slot)) else {
            return;
        };
        // What a change has read must reach the target before it does. SORT reads by patterns.
        change.keys.iter().for_each(|key| _ = database.edit(Layout::Cluster.key(key)));
        if change.command.spec.name == "sort" {
            database.hand_over_slot(slot);
        }
        match self.changes.last_mut().filter(|parcel| parcel.len() < PARCEL) {
            Some(parcel) => parcel.extend_from_slice(change.raw),
            None => self.changes.push(change.raw.to_vec()),
        }
        self.wake();
    }
}

//! Who owns each slot.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};

use slotwise_slot::{Slot, SlotSet};

use crate::NodeId;

static NO_SLOTS: LazyLock<Arc<SlotSet>> = LazyLock::new(Arc::default);

/// Answers both "whose is this slot?" and "which slots are its?" without a search.
#[derive(Clone, Debug)]
pub struct SlotMap {
    /// For each slot, a place in `places`, or `UNOWNED`.
    table: Vec<u16>,
    places: Vec<Option<NodeId>>,
    holdings: BTreeMap<NodeId, Holding>,
    assigned: usize,
}

#[derive(Clone, Debug)]
struct Holding {
    place: u16,
    /// Never empty. Shared with the packets that carry it.
    slots: Arc<SlotSet>,
}

const UNOWNED: u16 = u16::MAX;

impl SlotMap {
    pub(crate) fn new() -> SlotMap {
        let table = vec![UNOWNED; Slot::COUNT];
        SlotMap { table, places: Vec::new(), holdings: BTreeMap::new(), assigned: 0 }
    }

    pub fn owner(&self, slot: Slot) -> Option<NodeId> {
        *self.places.get(usize::from(self.table[slot.index()]))?
    }

    pub fn of(&self, owner: NodeId) -> &Arc<SlotSet> {
        self.holdings.get(&owner).map_or(&NO_SLOTS, |holding| &holding.slots)
    }

    /// The owners of slots are the voters.
    pub fn is_owner(&self, id: NodeId) -> bool {
        self.holdings.contains_key(&id)
    }

    /// In the order of their ids.
    pub fn owners(&self) -> impl ExactSizeIterator<Item = NodeId> {
        self.holdings.keys().copied()
    }

    pub fn quorum(&self) -> usize {
        self.holdings.len() / 2 + 1
    }

    pub fn assigned(&self) -> usize {
        self.assigned
    }

    /// `slots`, split by present owner.
    pub(crate) fn split(&self, slots: &SlotSet) -> Vec<(Option<NodeId>, SlotSet)> {
        let mut places = BTreeSet::new();
        for (first, last) in slots.ranges() {
            let runs = self.table[first.index()..=last.index()].chunk_by(u16::eq);
            places.extend(runs.map(|run| run[0]));
        }
        let owners = places.into_iter().filter_map(|place| *self.places.get(usize::from(place))?);
        let mut parts: Vec<_> =
            owners.map(|id| (Some(id), slots.intersection(self.of(id)))).collect();
        let unowned = parts.iter().fold(slots.clone(), |rest, (_, part)| rest.difference(part));
        parts.extend((!unowned.is_empty()).then_some((None, unowned)));
        parts
    }

    pub(crate) fn assign(&mut self, slots: &SlotSet, owner: NodeId) {
        if slots.is_empty() {
            return;
        }
        self.release(slots);
        let holding = self.holdings.entry(owner).or_insert_with(|| {
            let place = self.places.iter().position(Option::is_none).unwrap_or_else(|| {
                self.places.push(None);
                self.places.len() - 1
            });
            self.places[place] = Some(owner);
            Holding { place: place as u16, slots: NO_SLOTS.clone() }
        });
        holding.slots = Arc::new(holding.slots.union(slots));
        for (first, last) in slots.ranges() {
            self.table[first.index()..=last.index()].fill(holding.place);
        }
        self.assigned += slots.len();
    }

    pub(crate) fn release(&mut self, slots: &SlotSet) {
        for (owner, part) in self.split(slots) {
            let Some(owner) = owner else { continue };
            let holding = self.holdings.get_mut(&owner).expect("every owner has a holding");
            holding.slots = Arc::new(holding.slots.difference(&part));
            if holding.slots.is_empty() {
                self.places[usize::from(holding.place)] = None;
                self.holdings.remove(&owner);
            }
            for (first, last) in part.ranges() {
                self.table[first.index()..=last.index()].fill(UNOWNED);
            }
            self.assigned -= part.len();
        }
    }

    /// Keeps one copy of a set in place of two equal ones.
    pub(crate) fn share(&mut self, owner: NodeId, slots: &Arc<SlotSet>) {
        if let Some(holding) = self.holdings.get_mut(&owner)
            && holding.slots == *slots
        {
            holding.slots = slots.clone();
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Random;

    proptest! {
        #[test]
        fn it_agrees_with_a_plain_table(
            steps in prop::collection::vec((0..40u16, 0..20u16, 0..5usize), 0..30),
        ) {
            let mut random = Random::from_seed(1);
            let ids: Vec<_> = (0..4).map(|_| NodeId::random(&mut random)).collect();
            let (mut map, mut plain) = (SlotMap::new(), [None; 60]);
            for (first, length, owner) in steps {
                let slots: SlotSet = (first..first + length).filter_map(Slot::new).collect();
                let owner = ids.get(owner).copied();
                match owner {
                    Some(owner) => map.assign(&slots, owner),
                    None => map.release(&slots),
                }
                slots.iter().for_each(|slot| plain[slot.index()] = owner);
            }
            prop_assert!(Slot::all().zip(plain).all(|(slot, owner)| map.owner(slot) == owner));
            prop_assert_eq!(map.assigned(), plain.iter().flatten().count());
            for id in ids {
                let count = plain.iter().filter(|&&owner| owner == Some(id)).count();
                prop_assert_eq!(map.of(id).len(), count);
                prop_assert_eq!(map.is_owner(id), count > 0);
            }
        }
    }
}

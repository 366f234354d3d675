//! What cannot be observed and so has to be remembered, and how it follows what can be.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use slotwise_slot::{Slot, SlotSet};

use crate::{Goal, NodeId, World};

/// A member's number, which says nothing of its role or its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberId(pub u32);

impl MemberId {
    pub fn name(self, cluster: &str) -> String {
        format!("{cluster}-{}", self.0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ShardId(pub u32);

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// It only ever moves forward, which is why a cluster is formed only once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    /// Not every member has been seen yet, so there may be data from an earlier life.
    #[default]
    Starting,
    /// Every member was seen to be blank, so slots may be handed out.
    Forming,
    /// Every slot has had an owner.
    Formed,
    /// The cluster has been ready.
    Serving,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub shard: ShardId,
    /// The id that the member last answered with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<NodeId>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub stage: Stage,
    pub members: BTreeMap<MemberId, Place>,
    /// The slots of each shard when they were last all accounted for.
    #[serde(with = "as_ranges")]
    pub shards: BTreeMap<ShardId, SlotSet>,
    /// Ids whose member has since answered with another, which proves that they have stopped.
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub retired: BTreeSet<NodeId>,
}

impl Record {
    pub(crate) fn follow(&mut self, goal: &Goal, world: &World) {
        if self.members.is_empty() {
            self.lay_out(goal);
        }
        self.follow_ids(world);
        let is_covered = self.follow_slots(world);
        if !self.all_answer(world) {
            return;
        }
        let is_blank = world.reports().all(|(_, report)| {
            report.view.is_alone() && !report.view.myself().has_slots() && report.keys == 0
        });
        self.stage = match self.stage {
            Stage::Starting if is_blank => Stage::Forming,
            // The volumes have outlived an earlier resource, so the cluster is adopted as it is.
            Stage::Starting => Stage::Formed,
            Stage::Forming if is_covered => Stage::Formed,
            stage => stage,
        };
    }

    pub(crate) fn all_answer(&self, world: &World) -> bool {
        self.members.keys().all(|&member| world.report(member).is_some())
    }

    fn lay_out(&mut self, goal: &Goal) {
        self.members = (0..goal.members())
            .map(|number| {
                (MemberId(number), Place { shard: ShardId(number % goal.shards), node: None })
            })
            .collect();
        let start = |shard: u32| shard as usize * Slot::COUNT / goal.shards as usize;
        self.shards = (0..goal.shards)
            .map(|shard| {
                (ShardId(shard), (start(shard)..start(shard + 1)).filter_map(Slot::new).collect())
            })
            .collect();
    }

    fn follow_ids(&mut self, world: &World) {
        for (&member, place) in &mut self.members {
            if let Some(report) = world.report(member) {
                self.retired.extend(place.node.replace(report.view.myself().id.clone()));
            }
        }
        // A member that is silent may still remember a retired id.
        let all_answer = self.all_answer(world);
        self.retired.retain(|id| {
            let is_back = world.reports().any(|(_, report)| report.view.myself().id == *id);
            let is_remembered = || world.reports().any(|(_, report)| report.view.get(id).is_some());
            !is_back && (!all_answer || is_remembered())
        });
    }

    /// Takes shards and their members from the world, if it shows exactly one owner for each slot.
    fn follow_slots(&mut self, world: &World) -> bool {
        let owners: Vec<(MemberId, SlotSet)> = world
            .reports()
            .filter(|(member, report)| {
                report.view.myself().has_slots() && self.members.contains_key(member)
            })
            .map(|(member, report)| (member, report.view.myself().slots()))
            .collect();
        let covered = owners.iter().fold(SlotSet::new(), |all, (_, slots)| all.union(slots));
        let claims: usize = owners.iter().map(|(_, slots)| slots.len()).sum();
        if (covered.len(), claims) != (Slot::COUNT, Slot::COUNT) {
            return false;
        }

        let mut in_use: BTreeSet<ShardId> =
            owners.iter().map(|(member, _)| self.members[member].shard).collect();
        let mut shard_of_owner = BTreeMap::new();
        self.shards.clear();
        for (member, slots) in owners {
            let place = self.members.get_mut(&member).expect("owners are members");
            if self.shards.contains_key(&place.shard) {
                let unused = (0..u32::MAX).map(ShardId).find(|&shard| in_use.insert(shard));
                place.shard = unused.expect("there are fewer shards than numbers");
            }
            self.shards.insert(place.shard, slots);
            shard_of_owner.extend(place.node.clone().map(|node| (node, place.shard)));
        }

        let shards: Vec<ShardId> = self.shards.keys().copied().collect();
        for (&member, place) in &mut self.members {
            let primary =
                world.report(member).and_then(|report| report.view.myself().primary.as_ref());
            if let Some(&shard) = primary.and_then(|primary| shard_of_owner.get(primary)) {
                place.shard = shard;
            } else if !self.shards.contains_key(&place.shard) {
                place.shard = shards[member.0 as usize % shards.len()];
            }
        }
        true
    }
}

/// Slots as CLUSTER NODES writes them: `0-99 105`.
mod as_ranges {
    use serde::de::Error;
    use serde::{Deserializer, Serializer};

    use super::*;
    use crate::view::{parse_range, slot_set};

    type Shards = BTreeMap<ShardId, SlotSet>;

    pub fn serialize<S: Serializer>(shards: &Shards, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(shards.iter().map(|(shard, slots)| (shard, slots.to_string())))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Shards, D::Error> {
        let parse = |(shard, text): (ShardId, String)| {
            let ranges: Option<Vec<_>> = text.split_ascii_whitespace().map(parse_range).collect();
            let ranges =
                ranges.ok_or_else(|| D::Error::custom(format!("'{text}' are not slots")))?;
            Ok((shard, slot_set(&ranges)))
        };
        BTreeMap::deserialize(deserializer)?.into_iter().map(parse).collect()
    }
}

//! What cannot be observed, and so has to be remembered.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use serde::{Deserialize, Serialize};
use slotwise_slot::SlotSet;

use crate::{NodeId, Term, World};

/// A member's number, which says nothing of its role or its shard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MemberId(pub u32);

impl MemberId {
    pub fn name(self, cluster: &str) -> String {
        format!("{cluster}-{}", self.0)
    }

    pub fn named(cluster: &str, name: &str) -> Option<MemberId> {
        let member = MemberId(name.rsplit_once('-')?.1.parse().ok()?);
        (member.name(cluster) == name).then_some(member)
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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Standing {
    /// It is new, or new to its shard, and has yet to be seen with the shard's data.
    Joining,
    #[default]
    Settled,
    /// It is to be forgotten and deleted. No decision counts on it.
    Leaving,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    pub shard: ShardId,
    /// The id that the member last answered with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub node: Option<NodeId>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub standing: Standing,
    /// The term that it was last seen in. Its volume may have that one, or a later.
    #[serde(default, with = "as_term", skip_serializing_if = "is_default")]
    pub term: Term,
    /// What the user has been told of.
    #[serde(default, rename = "setAside", skip_serializing_if = "is_default")]
    pub set_aside: Option<SetAside>,
}

/// The copies that a node has saved before a sync replaced them.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SetAside {
    /// The process that has counted them.
    pub run: String,
    pub copies: u64,
    /// Where the newest is.
    pub file: String,
}

impl Place {
    pub fn new(shard: ShardId, standing: Standing) -> Place {
        Place { shard, node: None, standing, term: Term::NONE, set_aside: None }
    }

    pub fn stays(&self) -> bool {
        self.standing != Standing::Leaving
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Move {
    pub from: ShardId,
    pub to: ShardId,
    #[serde(with = "as_text")]
    pub slots: SlotSet,
    /// Their memory when they were last weighed.
    pub bytes: u64,
}

/// A change in the number of shards. Without one, slots are left wherever someone has put them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Scaling {
    /// Those that are under way or still to come.
    pub moves: Vec<Move>,
    pub slots_moved: u64,
    pub bytes_moved: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Record {
    pub stage: Stage,
    /// Whether the cluster is still starting, and no trace of an earlier one has been seen.
    #[serde(skip_serializing_if = "is_default")]
    pub is_fresh: bool,
    pub members: BTreeMap<MemberId, Place>,
    /// The slots of each shard, as far as is known. A new shard has none.
    #[serde(with = "as_texts")]
    pub shards: BTreeMap<ShardId, SlotSet>,
    /// The shards that are to give their slots away and leave.
    #[serde(skip_serializing_if = "is_default")]
    pub draining: BTreeSet<ShardId>,
    #[serde(skip_serializing_if = "is_default")]
    pub scaling: Option<Scaling>,
    /// Ids whose member has since answered with another, which proves that they have stopped.
    #[serde(skip_serializing_if = "is_default")]
    pub retired: BTreeSet<NodeId>,
    /// The shards that they were in.
    #[serde(skip_serializing_if = "is_default")]
    pub retired_from: BTreeMap<NodeId, ShardId>,
    /// Since when each trouble that may mend itself has been seen.
    #[serde(skip_serializing_if = "is_default")]
    pub waits: BTreeMap<String, u64>,
    /// The members that were primaries when the cluster went into hibernation.
    #[serde(skip_serializing_if = "is_default")]
    pub first_to_wake: BTreeSet<MemberId>,
    /// The directives that may have been changed on a running member, so that one that leaves the
    /// spec gets its default back.
    #[serde(skip_serializing_if = "is_default")]
    pub tuned: BTreeSet<String>,
}

impl Record {
    pub fn staying(&self) -> impl Iterator<Item = (MemberId, &Place)> {
        self.members.iter().filter(|(_, place)| place.stays()).map(|(&id, place)| (id, place))
    }

    pub(crate) fn members_of(&self, shard: ShardId) -> impl Iterator<Item = MemberId> {
        self.staying().filter(move |(_, place)| place.shard == shard).map(|(member, _)| member)
    }

    /// The number of members in each shard that is not draining.
    pub(crate) fn sizes(&self) -> BTreeMap<ShardId, u32> {
        let kept = self.shards.keys().filter(|shard| !self.draining.contains(shard));
        let mut sizes: BTreeMap<_, _> = kept.map(|&shard| (shard, 0)).collect();
        self.staying()
            .for_each(|(_, place)| _ = sizes.entry(place.shard).and_modify(|size| *size += 1));
        sizes
    }

    pub(crate) fn all_answer(&self, world: &World) -> bool {
        self.staying().all(|(member, _)| world.report(member).is_some())
    }

    pub(crate) fn set_standing(&mut self, member: MemberId, standing: Standing) {
        self.members.entry(member).and_modify(|place| place.standing = standing);
    }

    /// The lowest number that is not reserved, and that nothing here mentions.
    pub(crate) fn unused_shard(&self, is_reserved: impl Fn(&ShardId) -> bool) -> ShardId {
        let places = self.members.values().map(|place| &place.shard);
        let used: BTreeSet<_> =
            places.chain(self.shards.keys()).chain(self.retired_from.values()).collect();
        let unused =
            (0..u32::MAX).map(ShardId).find(|shard| !used.contains(shard) && !is_reserved(shard));
        unused.expect("there are fewer shards than numbers")
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// Slots as CLUSTER NODES writes them: `0-99 105`.
mod as_text {
    use serde::de::Error;
    use serde::{Deserializer, Serializer};

    use super::*;

    pub fn serialize<S: Serializer>(slots: &SlotSet, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(slots)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SlotSet, D::Error> {
        parse(&String::deserialize(deserializer)?)
    }

    pub fn parse<E: Error>(text: &str) -> Result<SlotSet, E> {
        SlotSet::parse(text).ok_or_else(|| E::custom(format!("'{text}' are not slots")))
    }
}

mod as_term {
    use serde::de::Error;
    use serde::{Deserializer, Serializer};

    use super::*;

    pub fn serialize<S: Serializer>(term: &Term, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(term)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Term, D::Error> {
        let text = String::deserialize(deserializer)?;
        Term::parse(&text).ok_or_else(|| D::Error::custom(format!("'{text}' is not a term")))
    }
}

mod as_texts {
    use serde::{Deserializer, Serializer};

    use super::*;

    type Shards = BTreeMap<ShardId, SlotSet>;

    pub fn serialize<S: Serializer>(shards: &Shards, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(shards.iter().map(|(shard, slots)| (shard, slots.to_string())))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Shards, D::Error> {
        let parse = |(shard, text): (ShardId, String)| Ok((shard, as_text::parse(&text)?));
        BTreeMap::deserialize(deserializer)?.into_iter().map(parse).collect()
    }
}

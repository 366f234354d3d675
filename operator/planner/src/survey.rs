//! The record and the world side by side, indexed for the questions that every decision asks.

use std::collections::BTreeMap;

use crate::hearsay::Hearsay;
use crate::{MemberId, NodeId, Peer, Record, Report, Role, ShardId, World};

/// A member that answered and is not leaving.
#[derive(Clone, Copy)]
pub(crate) struct Live<'a> {
    pub member: MemberId,
    pub shard: ShardId,
    pub report: &'a Report,
    /// Its own line of its own view.
    pub node: &'a Peer,
}

pub(crate) struct Survey<'a> {
    pub record: &'a Record,
    pub world: &'a World,
    pub live: Vec<Live<'a>>,
    /// Whether those members claim each slot exactly once.
    pub is_covered: bool,
    /// What those members' views say.
    pub hearsay: Hearsay<'a>,
    all_answer: bool,
    leaders: BTreeMap<ShardId, Live<'a>>,
    member_of: BTreeMap<&'a NodeId, MemberId>,
    by_shard: BTreeMap<ShardId, Vec<Live<'a>>>,
    by_primary: BTreeMap<&'a NodeId, Vec<Live<'a>>>,
}

impl<'a> Survey<'a> {
    pub fn new(record: &'a Record, world: &'a World, is_covered: bool) -> Survey<'a> {
        let live: Vec<Live> = (record.staying())
            .filter_map(|(member, place)| {
                let report = world.report(member)?;
                Some(Live { member, shard: place.shard, report, node: report.view.myself() })
            })
            .collect();
        let ids = record
            .members
            .iter()
            .filter_map(|(&member, place)| Some((place.node.as_ref()?, member)));
        let mut survey = Survey {
            record,
            world,
            is_covered,
            hearsay: Hearsay::of(live.iter().map(|live| &live.report.view)),
            all_answer: record.all_answer(world),
            leaders: BTreeMap::new(),
            member_of: ids.collect(),
            by_shard: group(&live, |live| Some(live.shard)),
            by_primary: group(&live, |live| live.node.primary.as_ref()),
            live,
        };
        let mut leaders =
            record.shards.keys().filter_map(|&id| Some((id, survey.owner(id)?))).collect();
        crate::leaders::choose(&survey, &mut leaders);
        survey.leaders = leaders;
        survey
    }

    /// The shard's owner, or the member that is to receive its first slots.
    pub fn leader(&self, shard: ShardId) -> Option<Live<'a>> {
        self.leaders.get(&shard).copied()
    }

    pub fn name(&self, member: MemberId) -> String {
        member.name(&self.world.name)
    }

    pub fn all_answer(&self) -> bool {
        self.all_answer
    }

    pub fn all_answer_in(&self, shard: ShardId) -> bool {
        self.record.members_of(shard).all(|member| self.world.report(member).is_some())
    }

    pub fn member_with(&self, node: &NodeId) -> Option<MemberId> {
        self.member_of.get(node).copied()
    }

    /// The shard that a node is in, or was in when it retired.
    pub fn shard_of(&self, node: &NodeId) -> Option<ShardId> {
        let present = self.member_with(node).map(|member| self.record.members[&member].shard);
        present.or_else(|| self.record.retired_from.get(node).copied())
    }

    pub fn is_remembered(&self, node: &NodeId) -> bool {
        !self.hearsay.lines_on(node).is_empty()
    }

    pub fn is_member(&self, node: &NodeId) -> bool {
        self.member_of.contains_key(node)
    }

    pub fn is_retired(&self, node: &NodeId) -> bool {
        self.record.retired.contains(node)
    }

    /// Whether it has slots in anybody's view.
    pub fn is_claimant(&self, node: &NodeId) -> bool {
        self.hearsay.lines_on(node).iter().any(|peer| peer.has_slots())
    }

    /// Every line of every view, without repeats.
    pub fn peers(&self) -> impl Iterator<Item = &'a Peer> {
        self.hearsay.lines()
    }

    /// The members that say that they have slots.
    pub fn owners(&self) -> impl Iterator<Item = Live<'a>> {
        self.live.iter().copied().filter(|live| live.node.has_slots())
    }

    /// The shard's primary, unless it is silent or two members claim to be.
    pub fn owner(&self, shard: ShardId) -> Option<Live<'a>> {
        let mut owners = self.in_shard(shard).filter(|live| live.node.has_slots());
        owners.next().filter(|_| owners.next().is_none())
    }

    pub fn in_shard(&self, shard: ShardId) -> impl Iterator<Item = Live<'a>> {
        self.by_shard.get(&shard).into_iter().flatten().copied()
    }

    pub fn replicas_of(&self, node: &NodeId) -> impl Iterator<Item = Live<'a>> {
        self.by_primary.get(node).into_iter().flatten().copied()
    }

    /// A member's own word counts. For one that is silent, the others speak.
    pub fn roles(&self) -> BTreeMap<MemberId, Role> {
        let role = |(&node, &member): (&&NodeId, &MemberId)| {
            let is_primary = match self.world.report(member) {
                Some(report) => report.view.myself().has_slots(),
                None if self.is_remembered(node) => self.is_claimant(node),
                None => return None,
            };
            Some((member, if is_primary { Role::Primary } else { Role::Replica }))
        };
        self.member_of.iter().filter_map(role).collect()
    }
}

fn group<'a, K: Ord>(
    live: &[Live<'a>],
    key: impl Fn(Live<'a>) -> Option<K>,
) -> BTreeMap<K, Vec<Live<'a>>> {
    let mut groups = BTreeMap::<K, Vec<Live>>::new();
    for (key, live) in live.iter().filter_map(|&live| Some((key(live)?, live))) {
        groups.entry(key).or_default().push(live);
    }
    groups
}

//! The record and the world side by side, indexed for the questions that every decision asks.

use std::collections::{BTreeMap, BTreeSet};

use crate::{MemberId, NodeId, Peer, Record, Report, Role, ShardId, World};

/// A member that answered.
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
    member_of: BTreeMap<&'a NodeId, MemberId>,
    /// The nodes that have slots in anybody's view.
    claimants: BTreeSet<&'a NodeId>,
}

impl<'a> Survey<'a> {
    pub fn new(record: &'a Record, world: &'a World) -> Survey<'a> {
        let live: Vec<Live> = (record.members.iter())
            .filter_map(|(&member, place)| {
                let report = world.report(member)?;
                Some(Live { member, shard: place.shard, report, node: report.view.myself() })
            })
            .collect();
        let ids = record
            .members
            .iter()
            .filter_map(|(&member, place)| Some((place.node.as_ref()?, member)));
        let peers = live.iter().flat_map(|live| live.report.view.nodes());
        let claimants = peers.filter(|peer| peer.has_slots()).map(|peer| &peer.id).collect();
        Survey { record, world, member_of: ids.collect(), claimants, live }
    }

    pub fn name(&self, member: MemberId) -> String {
        member.name(&self.world.name)
    }

    pub fn all_answer(&self) -> bool {
        self.record.all_answer(self.world)
    }

    pub fn is_member(&self, node: &NodeId) -> bool {
        self.member_of.contains_key(node)
    }

    pub fn is_retired(&self, node: &NodeId) -> bool {
        self.record.retired.contains(node)
    }

    pub fn is_claimant(&self, node: &NodeId) -> bool {
        self.claimants.contains(node)
    }

    /// Every line of every view.
    pub fn peers(&self) -> impl Iterator<Item = &'a Peer> {
        self.live.iter().flat_map(|live| live.report.view.nodes())
    }

    /// The members that say that they have slots.
    pub fn owners(&self) -> impl Iterator<Item = Live<'a>> {
        self.live.iter().copied().filter(|live| live.node.has_slots())
    }

    /// The shard's primary, unless it is silent or two members claim to be.
    pub fn owner(&self, shard: ShardId) -> Option<Live<'a>> {
        let mut owners = self.owners().filter(|live| live.shard == shard);
        owners.next().filter(|_| owners.next().is_none())
    }

    pub fn in_shard(&self, shard: ShardId) -> impl Iterator<Item = Live<'a>> {
        self.live.iter().copied().filter(move |live| live.shard == shard)
    }

    pub fn replicas_of(&self, node: &NodeId) -> impl Iterator<Item = Live<'a>> {
        self.live.iter().copied().filter(move |live| live.node.primary.as_ref() == Some(node))
    }

    /// A member's own word counts. For one that is silent, the others speak.
    pub fn roles(&self) -> BTreeMap<MemberId, Role> {
        let role = |(&node, &member): (&&NodeId, &MemberId)| {
            let is_primary = match self.world.report(member) {
                Some(report) => report.view.myself().has_slots(),
                None if self.peers().any(|peer| peer.id == *node) => self.is_claimant(node),
                None => return None,
            };
            Some((member, if is_primary { Role::Primary } else { Role::Replica }))
        };
        self.member_of.iter().filter_map(role).collect()
    }
}

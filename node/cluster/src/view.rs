//! One node's picture of the cluster: the members, the slots and the epochs.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use slotwise_slot::{Slot, SlotSet};

use crate::{Epoch, Health, Member, NodeId, Role, ShardId, SlotAction, SlotMap, Term};

/// Everything that `nodes.conf` holds.
#[derive(Clone, Debug)]
pub struct View {
    /// This node comes first. The order depends on events alone, so that a seed replays.
    members: Vec<Member>,
    positions: HashMap<NodeId, usize>,
    suspects: BTreeSet<NodeId>,
    pub(crate) slots: SlotMap,
    /// Slots that their owner has stopped claiming. They stay routed to it until anyone else does.
    pub(crate) disowned: SlotSet,
    pub(crate) ceded: SlotSet,
    /// Slots that this node has taken in an atomic move, until a majority has heard of it.
    pub(crate) unheard: SlotSet,
    /// Slots that have come key by key, by the shard that may still claim them.
    pub(crate) arrived: BTreeMap<ShardId, SlotSet>,
    pub(crate) migrating: BTreeMap<Slot, NodeId>,
    pub(crate) importing: BTreeMap<Slot, NodeId>,
    pub(crate) current_epoch: Epoch,
    pub(crate) last_vote_epoch: Epoch,
    /// For a shard, the epoch in which this node voted for it, until it hears of a term as late.
    pub(crate) promises: BTreeMap<ShardId, Epoch>,
    /// Whether the first client port of each address is the one for TLS.
    tls: bool,
}

impl View {
    pub(crate) fn new(myself: Member) -> View {
        View {
            positions: HashMap::from([(myself.id, 0)]),
            members: vec![myself],
            suspects: BTreeSet::new(),
            slots: SlotMap::new(),
            disowned: SlotSet::new(),
            ceded: SlotSet::new(),
            unheard: SlotSet::new(),
            arrived: BTreeMap::new(),
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
            current_epoch: Epoch(0),
            last_vote_epoch: Epoch(0),
            promises: BTreeMap::new(),
            tls: false,
        }
    }

    /// Orders each member's ports as a bus with or without TLS does.
    pub(crate) fn set_tls(&mut self, tls: bool) {
        let changed = std::mem::replace(&mut self.tls, tls) != tls;
        for Member { address, .. } in &mut self.members {
            if changed {
                std::mem::swap(&mut address.port, &mut address.secondary_port);
            }
            // TLS was turned on or off while the cluster was stopped. Until the member tells us
            // its ports, the best guess is that it has kept the number.
            if address.port == 0 {
                address.port = std::mem::take(&mut address.secondary_port);
            }
        }
    }

    /// A member's client port of one kind, or zero if it has none.
    pub fn port(&self, member: &Member, tls: bool) -> u16 {
        if tls == self.tls { member.address.port } else { member.address.secondary_port }
    }

    pub fn myself(&self) -> &Member {
        &self.members[0]
    }

    pub(crate) fn myself_mut(&mut self) -> &mut Member {
        &mut self.members[0]
    }

    pub fn my_id(&self) -> NodeId {
        self.myself().id
    }

    pub fn my_primary(&self) -> Option<&Member> {
        self.get(self.myself().primary()?)
    }

    /// Whether this node owns slots, and so votes.
    pub fn is_voter(&self) -> bool {
        self.slots.is_owner(self.my_id())
    }

    /// Others may count this node as a voter for a claim that it has withdrawn.
    pub(crate) fn may_have_a_seat(&self) -> bool {
        self.is_voter() || self.myself().is_primary() && !self.unheard.is_empty()
    }

    /// Whether this node is a primary that clients are sent to: for its slots, or for one it imports.
    pub(crate) fn keeps_keys(&self) -> bool {
        self.may_have_a_seat() || self.myself().is_primary() && !self.importing.is_empty()
    }

    pub fn members(&self) -> &[Member] {
        &self.members
    }

    /// Every member but this node.
    pub fn peers(&self) -> &[Member] {
        &self.members[1..]
    }

    pub(crate) fn peers_mut(&mut self) -> &mut [Member] {
        &mut self.members[1..]
    }

    pub fn get(&self, id: NodeId) -> Option<&Member> {
        self.positions.get(&id).map(|&position| &self.members[position])
    }

    pub(crate) fn get_mut(&mut self, id: NodeId) -> Option<&mut Member> {
        self.positions.get(&id).map(|&position| &mut self.members[position])
    }

    pub fn slots(&self) -> &SlotMap {
        &self.slots
    }

    /// The slots whose keys this shard has sent whole to another. Once another owns them, keys
    /// that this node's files still have in them are outdated copies.
    pub fn ceded(&self) -> &SlotSet {
        &self.ceded
    }

    pub fn current_epoch(&self) -> Epoch {
        self.current_epoch
    }

    pub fn last_vote_epoch(&self) -> Epoch {
        self.last_vote_epoch
    }

    pub fn replicas_of(&self, primary: NodeId) -> impl Iterator<Item = &Member> + Clone {
        self.members.iter().filter(move |member| member.primary() == Some(primary))
    }

    /// The member whose slots, epoch and shard `member` speaks for: its primary, or else itself.
    pub fn leader_of<'a>(&'a self, member: &'a Member) -> &'a Member {
        member.primary().and_then(|primary| self.get(primary)).unwrap_or(member)
    }

    pub fn shard_of(&self, member: &Member) -> ShardId {
        self.leader_of(member).shard
    }

    /// The other members of this node's shard, former primaries included.
    pub fn mates(&self) -> impl Iterator<Item = &Member> + Clone {
        let shard = self.shard_of(self.myself());
        self.peers().iter().filter(move |peer| self.shard_of(peer) == shard)
    }

    /// Whether a replica can be expected to stand, and to get votes, if its primary fails.
    pub(crate) fn could_succeed(&self, replica: &Member) -> bool {
        let floor = self.leader_of(replica).term;
        replica.could_stand() && replica.position().is_none_or(|position| position.term >= floor)
    }

    /// Whether this node has voted for a later term than a primary's.
    pub(crate) fn has_outvoted(&self, primary: &Member) -> bool {
        let is_later = |&epoch: &Epoch| epoch > primary.term.epoch();
        primary.term != Term::NONE && self.promises.get(&primary.shard).is_some_and(is_later)
    }

    /// The owner that has been elected in a claimant's shard since this term.
    pub(crate) fn successor_of(
        &self,
        claimant: NodeId,
        shard: ShardId,
        term: Term,
    ) -> Option<&Member> {
        let owners = self.slots.owners().filter(|&id| id != claimant).map(|id| &self[id]);
        owners.filter(|owner| owner.shard == shard).find(|owner| owner.term.supersedes(term))
    }

    /// This node's open slots, or as a replica its primary's.
    pub fn open_slots(&self) -> impl Iterator<Item = (Slot, SlotAction)> {
        let migrating = self.migrating.iter().map(|(&slot, &id)| (slot, SlotAction::Migrating(id)));
        migrating.chain(self.importing.iter().map(|(&slot, &id)| (slot, SlotAction::Importing(id))))
    }

    pub(crate) fn suspects(&self) -> impl Iterator<Item = NodeId> {
        self.suspects.iter().copied()
    }

    pub(crate) fn set_health(&mut self, id: NodeId, health: Health) {
        self[id].health = health;
        if health == Health::Suspected {
            self.suspects.insert(id);
        } else {
            self.suspects.remove(&id);
        }
    }

    /// A promoted replica stays in its shard.
    pub(crate) fn set_role(&mut self, id: NodeId, role: Role) {
        let shard = self.shard_of(&self[id]);
        let member = &mut self[id];
        member.shard = shard;
        member.had_replicas |= role == Role::Primary && member.primary().is_some();
        member.role = role;
        if role != Role::Primary {
            member.term = Term::NONE;
        }
        if let Some(primary) = member.primary().and_then(|primary| self.get_mut(primary)) {
            primary.had_replicas = true;
        }
    }

    pub(crate) fn insert(&mut self, member: Member) {
        let earlier = self.positions.insert(member.id, self.members.len());
        assert!(earlier.is_none(), "{} is a member already", member.id);
        self.members.push(member);
    }

    /// Removes a peer and every mention of it.
    pub(crate) fn remove(&mut self, id: NodeId) -> Member {
        assert_ne!(id, self.my_id(), "a node cannot leave its own view");
        let position = self.positions.remove(&id).expect("only members are removed");
        let member = self.members.swap_remove(position);
        if let Some(moved) = self.members.get(position) {
            self.positions.insert(moved.id, position);
        }
        self.suspects.remove(&id);
        self.slots.release(&self.slots.of(id).clone());
        self.migrating.retain(|_, target| *target != id);
        self.importing.retain(|_, source| *source != id);
        for other in &mut self.members {
            other.reports.retain(|&(reporter, _)| reporter != id);
            if other.primary() == Some(id) {
                other.role = Role::Replica(None);
            }
        }
        member
    }

    /// A member's slots, without those that it has said are no longer its own.
    pub fn claimed_by(&self, id: NodeId) -> Arc<SlotSet> {
        match self.slots.of(id) {
            slots if self.disowned.is_empty() => slots.clone(),
            slots => slots.difference(&self.disowned).into(),
        }
    }

    pub(crate) fn assign(&mut self, slots: &SlotSet, owner: NodeId) {
        self.slots.assign(slots, owner);
        self.disowned = self.disowned.difference(slots);
    }

    /// The highest epoch that this node has seen anywhere.
    pub(crate) fn highest_epoch(&self) -> Epoch {
        self.members.iter().map(|member| member.config_epoch).fold(self.current_epoch, Epoch::max)
    }
}

impl Index<NodeId> for View {
    type Output = Member;

    fn index(&self, id: NodeId) -> &Member {
        self.get(id).expect("the id is a member's")
    }
}

impl IndexMut<NodeId> for View {
    fn index_mut(&mut self, id: NodeId) -> &mut Member {
        self.get_mut(id).expect("the id is a member's")
    }
}

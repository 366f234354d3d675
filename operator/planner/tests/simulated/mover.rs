//! The data side of atomic moves, as the server carries them out around the cluster core.

use std::collections::BTreeMap;

use slotwise_cluster::{Command, Millis, NodeId};
use slotwise_planner::Export;
use slotwise_sim::{Contents, Node, Sim};
use slotwise_slot::SlotSet;

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Copying {
        until: Millis,
    },
    /// The target has the keys, and its replicas are getting them.
    Replicating,
    /// The target has taken the slots, or has died trying.
    Switching,
}

struct Move {
    source: Node,
    target: Node,
    target_id: NodeId,
    slots: SlotSet,
    phase: Phase,
}

#[derive(Default)]
pub struct Mover {
    moves: Vec<Move>,
    /// Since when a primary has had hidden keys that a healthy owner has no more use for.
    orphaned_since: BTreeMap<Node, Millis>,
    /// The slots that a node has moved away since it started, and that its files may still have.
    unsaved: BTreeMap<Node, SlotSet>,
    /// Those that it has loaded again. Their having another owner is no reason to drop them.
    reloaded: BTreeMap<Node, SlotSet>,
    pub has_failed: bool,
    pub has_dropped_leftovers: bool,
}

pub fn is_primary(sim: &Sim, node: Node) -> bool {
    sim.is_running(node)
        && sim.view(node).myself().is_primary()
        && sim.replication(node).following.is_none()
}

pub fn owned(sim: &Sim, node: Node) -> &SlotSet {
    sim.view(node).slots().of(sim.id(node))
}

fn set_ceded(sim: &mut Sim, node: Node, slots: SlotSet) {
    sim.execute(node, Command::SetCeded(slots)).unwrap();
}

fn node_with(sim: &Sim, id: NodeId) -> Option<Node> {
    sim.running().find(|&node| sim.id(node) == id)
}

impl Mover {
    pub fn start(
        &mut self,
        sim: &Sim,
        source: Node,
        target_id: NodeId,
        slots: SlotSet,
        span: Millis,
    ) {
        let is_busy = self.moves.iter().any(|other| !other.slots.intersection(&slots).is_empty());
        let is_able =
            slots.is_subset(owned(sim, source)) && sim.cluster(source).may_feed_replicas();
        if let Some(target) = node_with(sim, target_id).filter(|_| is_able && !is_busy) {
            let phase = Phase::Copying { until: sim.now() + span };
            self.moves.push(Move { source, target, target_id, slots, phase });
        }
    }

    pub fn cancel(&mut self, source: Node) {
        self.moves.retain(|one| one.source != source || one.phase == Phase::Switching);
    }

    /// A process has ended, and with it its connections.
    pub fn forget(&mut self, node: Node) {
        let before = self.moves.len();
        self.moves.retain(|one| {
            one.source != node && (one.target != node || one.phase == Phase::Switching)
        });
        self.has_failed |= self.moves.len() < before;
        self.orphaned_since.remove(&node);
    }

    /// The node has started from files that are older than its moves.
    pub fn restarted(&mut self, sim: &Sim, node: Node) {
        let unsaved = self.unsaved.remove(&node).unwrap_or_default();
        let reloaded = self.reloaded.entry(node).or_default();
        *reloaded = reloaded.union(&unsaved.difference(owned(sim, node)));
    }

    pub fn exports(&self, source: Node) -> Vec<Export> {
        let export = |one: &Move| Export {
            slots: one.slots.clone(),
            target: one.target_id.as_str().into(),
            bytes: 0,
        };
        self.moves.iter().filter(|one| one.source == source).map(export).collect()
    }

    pub fn tick(&mut self, sim: &mut Sim, timeout: Millis) {
        self.moves.retain_mut(|one| one.advance(sim));
        for one in self.moves.iter().filter(|one| one.phase == Phase::Switching) {
            let unsaved = self.unsaved.entry(one.source).or_default();
            *unsaved = unsaved.union(&one.slots);
        }
        for node in sim.running().collect::<Vec<_>>() {
            if sim.replication(node).link_up {
                self.reloaded.remove(&node);
            }
            self.withdraw(sim, node);
            if is_primary(sim, node) && sim.cluster(node).may_feed_replicas() {
                self.review(sim, node, timeout);
            }
        }
    }

    /// Slots that have stayed or have come back are no longer ceded.
    fn withdraw(&mut self, sim: &mut Sim, node: Node) {
        let ceded = sim.view(node).ceded();
        if ceded.is_empty() || !sim.takes_writes(node) {
            return;
        }
        let moving = self.moves.iter().filter(|one| one.source == node);
        let back = moving
            .fold(ceded.intersection(owned(sim, node)), |left, one| left.difference(&one.slots));
        if !back.is_empty() {
            set_ceded(sim, node, ceded.difference(&back));
            for slots in [&mut self.unsaved, &mut self.reloaded] {
                slots.entry(node).and_modify(|slots| *slots = slots.difference(&back));
            }
        }
    }

    /// Shows keys whose slots have come, and drops those whose slots have gone or never will come.
    fn review(&mut self, sim: &mut Sim, node: Node, timeout: Millis) {
        let (Contents { visible, hidden }, ours) = (sim.contents(node), owned(sim, node));
        let reloaded = self.reloaded.remove(&node).unwrap_or_default();
        if hidden.is_empty() && visible == ours && reloaded.is_empty() {
            return;
        }
        let (view, mut inherited) = (sim.view(node), None);
        let mut elsewhere = SlotSet::new();
        let mut settled = SlotSet::new();
        let filled = self.moves.iter().filter(|one| one.target == node);
        let orphans = filled.fold(hidden.difference(ours), |left, one| left.difference(&one.slots));
        for owner in view.peers().iter().filter(|peer| view.slots().is_owner(peer.id)) {
            let theirs = view.slots().of(owner.id);
            let is_predecessor = view.shard_of(owner) == view.shard_of(view.myself());
            let slots = orphans.intersection(theirs);
            if owner.is_up() {
                settled = settled.union(&slots);
            } else if is_predecessor && !slots.is_empty() {
                inherited = Some(Command::TakeSlots { from: owner.id, slots });
            }
            if !is_predecessor {
                elsewhere = elsewhere.union(theirs);
            }
        }
        if settled.is_empty() {
            self.orphaned_since.remove(&node);
        } else if sim.now()
            < *self.orphaned_since.entry(node).or_insert(sim.now()) + 2000 + 2 * timeout
        {
            settled = SlotSet::new();
        }
        let kept = reloaded.intersection(&elsewhere).difference(view.ceded());
        self.has_dropped_leftovers |= !reloaded.intersection(view.ceded()).is_empty();
        let visible = visible.difference(&elsewhere).union(&kept);
        self.reloaded.insert(node, kept);
        let contents = Contents {
            visible: visible.union(&hidden.intersection(ours)),
            hidden: hidden.difference(ours).difference(&settled),
        };
        sim.set_contents(node, contents);
        inherited.into_iter().for_each(|command| _ = sim.execute(node, command));
    }
}

impl Move {
    /// Returns whether the move goes on.
    fn advance(&mut self, sim: &mut Sim) -> bool {
        let Move { source, target, target_id, .. } = *self;
        if !is_primary(sim, source) || !self.slots.is_subset(owned(sim, source)) {
            return false;
        }
        let from = sim.id(source);
        let is_live = sim
            .view(source)
            .get(target_id)
            .is_some_and(|seen| seen.is_primary() && !seen.is_failed());
        if self.phase == Phase::Switching {
            let has_not_taken =
                is_primary(sim, target) && !self.slots.is_subset(owned(sim, target));
            return if is_live {
                !has_not_taken
            } else {
                sim.execute(source, Command::KeepSlots).is_err()
            };
        }
        if !is_live
            || !is_primary(sim, target)
            || !self.slots.is_subset(sim.view(target).slots().of(from))
        {
            return false;
        }
        let copied = self.slots.intersection(&sim.contents(source).visible);
        match self.phase {
            Phase::Copying { until } if sim.now() >= until => {
                let Contents { visible, hidden } = sim.contents(target).clone();
                sim.set_contents(target, Contents { visible, hidden: hidden.union(&copied) });
                self.phase = Phase::Replicating;
            }
            Phase::Replicating
                if sim.view(target).replicas_of(target_id).any(|replica| replica.is_failed()) =>
            {
                return false;
            }
            Phase::Replicating
                if self.replicas_have_it(sim)
                    && sim.takes_writes(source)
                    && !sim.is_leaving(source) =>
            {
                self.phase = Phase::Switching;
                let order = Command::TakeSlots { from, slots: self.slots.clone() };
                let is_taken = sim.execute(target, order).is_ok();
                // Saving takes time here, which must not come between the checks and the order.
                set_ceded(sim, source, sim.view(source).ceded().union(&self.slots));
                return is_taken;
            }
            _ => {}
        }
        true
    }

    fn replicas_have_it(&self, sim: &Sim) -> bool {
        let mut replicas = sim.view(self.target).replicas_of(self.target_id);
        replicas.all(|replica| {
            let has_it =
                |node| sim.replication(node).link_up && sim.data(node) == sim.data(self.target);
            node_with(sim, replica.id).is_some_and(has_it)
        })
    }
}

//! What a test can see of the simulated cluster.

use std::net::IpAddr;

use slotwise_cluster::{Cluster, HandoverOutcome, Millis, NodeId, ReplicationStatus, View};
use slotwise_slot::Slot;

use crate::{Contents, Node, Sim};

impl Sim {
    pub fn nodes(&self) -> impl Iterator<Item = Node> + Clone + use<> {
        (0..self.machines.len()).map(Node)
    }

    pub fn running(&self) -> impl Iterator<Item = Node> + Clone {
        self.nodes().filter(|&node| self.is_running(node))
    }

    pub fn is_running(&self, node: Node) -> bool {
        self.machines[node.0].process.is_some()
    }

    /// Running, and not stalled.
    pub fn is_awake(&self, node: Node) -> bool {
        self.machines[node.0].process.as_ref().is_some_and(|p| p.stalled_until <= self.now())
    }

    #[track_caller]
    pub fn cluster(&self, node: Node) -> &Cluster {
        &self.machines[node.0].process.as_ref().expect("the node is running").cluster
    }

    #[track_caller]
    pub fn view(&self, node: Node) -> &View {
        self.cluster(node).view()
    }

    /// The id of a node that is running, or else the one on its disk.
    pub fn id(&self, node: Node) -> NodeId {
        let machine = &self.machines[node.0];
        let saved = || NodeId::parse(&machine.disk.as_ref()?[..NodeId::LENGTH]);
        let running = machine.process.as_ref().map(|process| process.cluster.view().my_id());
        running.or_else(saved).expect("the node has run long enough to save its id")
    }

    pub fn node_with(&self, id: NodeId) -> Option<Node> {
        self.nodes().find(|&node| self.id(node) == id)
    }

    pub fn address(&self, node: Node) -> IpAddr {
        self.machines[node.0].ip
    }

    /// The numbers of the writes that a node holds.
    pub fn data(&self, node: Node) -> &[u64] {
        &self.machines[node.0].data.log
    }

    pub fn contents(&self, node: Node) -> &Contents {
        &self.machines[node.0].data.contents
    }

    pub fn replication(&self, node: Node) -> ReplicationStatus {
        self.machines[node.0].data.status()
    }

    /// How the handover ended with which the node last stopped.
    pub fn handover(&self, node: Node) -> Option<HandoverOutcome> {
        self.machines[node.0].handover
    }

    /// Whether it has had SIGTERM since it started.
    pub fn is_leaving(&self, node: Node) -> bool {
        self.machines[node.0].process.as_ref().is_some_and(|process| process.leaving)
    }

    pub fn takes_writes(&self, node: Node) -> bool {
        let data = &self.machines[node.0].data;
        self.is_awake(node)
            && self.cluster(node).is_ok()
            && self.view(node).is_voter()
            && data.upstream.is_none()
            && data.paused_until <= self.now()
            && data.holds_lease(self.machines[node.0].clock(self.now()))
    }

    /// The owner of a slot, on which all running nodes must agree.
    #[track_caller]
    pub fn owner_of(&self, slot: Slot) -> Node {
        let mut owners = self.running().map(|node| self.view(node).slots().owner(slot));
        let first = owners.next().flatten();
        let agreed = first.filter(|_| owners.all(|owner| owner == first));
        match agreed.and_then(|id| self.node_with(id)) {
            Some(node) => node,
            None => self.fail(&format!("slot {slot} has no agreed owner\n{}", self.describe())),
        }
    }

    /// The running nodes that take themselves for replicas of `primary`.
    pub fn replicas_of(&self, primary: Node) -> Vec<Node> {
        let id = Some(self.id(primary));
        self.running().filter(|&node| self.view(node).myself().primary() == id).collect()
    }

    /// The primary and the first replica of a shard. Shards count in the order of their slots.
    #[track_caller]
    pub fn shard(&self, index: usize) -> (Node, Node) {
        let slots = self.view(self.running().next().expect("a node is running")).slots();
        let mut firsts: Vec<_> =
            slots.owners().filter_map(|id| slots.of(id).iter().next()).collect();
        firsts.sort();
        let primary = self.owner_of(firsts[index]);
        (primary, self.replicas_of(primary)[0])
    }

    /// Runs until the cluster has nothing left to settle, and returns how long that took.
    #[track_caller]
    pub fn run_until_quiet(&mut self) -> Millis {
        self.run_until("the cluster is quiet", |sim| sim.is_quiet())
    }

    /// Whether the running nodes serve, agree on each other's roles and slots, see each other as
    /// healthy, and every replica has all its primary's data.
    pub fn is_quiet(&self) -> bool {
        let Some(first) = self.running().next() else { return true };
        let slots = self.view(first).slots();
        let at_work = |node: Node| {
            let (view, data) = (self.view(node), &self.machines[node.0].data);
            let known = view.members().len() >= self.running().count();
            let replicating = view.myself().is_primary() || data.linked;
            self.is_awake(node) && self.cluster(node).is_ok() && known && replicating
        };
        let serving = || self.running().filter(|&node| self.takes_writes(node)).count();
        let copied = |primary: Node| {
            self.replicas_of(primary)
                .iter()
                .all(|&replica| self.data(replica) == self.data(primary))
        };
        self.running().all(at_work)
            && serving() == slots.owners().len()
            && self.running().all(|node| self.running().all(|other| self.knows(node, other)))
            && self.running().all(copied)
    }

    /// Whether `node` sees `other` as `other` sees itself.
    fn knows(&self, node: Node, other: Node) -> bool {
        let (view, truth) = (self.view(node), self.view(other));
        let actual = truth.myself();
        view.get(actual.id).is_some_and(|seen| {
            seen.is_up()
                && seen.role == actual.role
                && seen.address == actual.address
                && (actual.is_primary() || seen.has_copy())
                && view.slots().of(actual.id) == truth.slots().of(actual.id)
                && (!truth.is_voter() || seen.config_epoch == actual.config_epoch)
        })
    }

    /// The views of the first few running nodes, for a failure's message.
    pub fn describe(&self) -> String {
        let describe = |node: Node| {
            let (cluster, data) = (self.cluster(node), &self.machines[node.0].data);
            let lines = cluster.view().members().iter().take(16);
            let lines: Vec<_> = lines.map(|member| cluster.describe(member)).collect();
            let saved = self.machines[node.0].disk.as_deref().unwrap_or_default();
            let vars = saved.lines().next_back().unwrap_or_default();
            let (ok, awaited, status) = (cluster.is_ok(), cluster.awaited(), data.status());
            format!(
                "{node:?} ok={ok} awaited={awaited:?} {status:?}\n{}\n{vars}\n",
                lines.join("\n")
            )
        };
        self.running().take(16).map(describe).collect()
    }
}

//! Whether the simulated cluster has settled.

use slotwise_cluster::{Cluster, Millis, NodeId, View};

use crate::machine::clock;
use crate::{Node, Sim};

impl Sim {
    pub fn nodes(&self) -> impl Iterator<Item = Node> + Clone + use<> {
        (0..self.machines.len()).map(Node)
    }

    fn running(&self) -> impl Iterator<Item = Node> + Clone {
        self.nodes().filter(|&node| self.machines[node.0].process.is_some())
    }

    #[track_caller]
    pub(crate) fn cluster(&self, node: Node) -> &Cluster {
        &self.machines[node.0].process.as_ref().expect("the node is running").cluster
    }

    #[track_caller]
    pub(crate) fn view(&self, node: Node) -> &View {
        self.cluster(node).view()
    }

    pub(crate) fn id(&self, node: Node) -> NodeId {
        self.machines[node.0].id
    }

    fn takes_writes(&self, node: Node) -> bool {
        let data = &self.machines[node.0].data;
        self.cluster(node).is_ok()
            && self.view(node).is_voter()
            && data.upstream.is_none()
            && data.holds_lease(clock(self.now()))
    }

    /// Runs until the cluster has nothing left to settle, and returns how long that took.
    #[track_caller]
    pub fn run_until_quiet(&mut self) -> Millis {
        self.run_until("the cluster is quiet", |sim| sim.is_quiet())
    }

    /// Whether the running nodes serve, agree on each other's roles and slots, see each other as
    /// healthy, and every replica follows its primary.
    fn is_quiet(&self) -> bool {
        let Some(first) = self.running().next() else { return true };
        let slots = self.view(first).slots();
        let at_work = |node: Node| {
            let (view, data) = (self.view(node), &self.machines[node.0].data);
            let known = view.members().len() >= self.running().count();
            let replicating = view.myself().is_primary() || data.linked;
            self.cluster(node).is_ok() && known && replicating
        };
        let serving = || self.running().filter(|&node| self.takes_writes(node)).count();
        self.running().all(at_work)
            && serving() == slots.owners().len()
            && self.running().all(|node| self.running().all(|other| self.knows(node, other)))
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
}

//! Forms a simulated cluster the way an operator would.

use slotwise_cluster::{Command, Epoch};
use slotwise_slot::Slot;

use crate::{Node, Sim};

#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    shards: usize,
    replicas: usize,
}

impl Builder {
    /// Replicas per shard.
    pub fn replicas(self, replicas: usize) -> Builder {
        Builder { replicas, ..self }
    }

    /// The nodes, running but strangers to each other, with the slots spread over the first ones.
    pub fn apart(&self) -> Sim {
        let mut sim = Sim::new();
        for index in 0..self.shards * (1 + self.replicas) {
            let node = sim.add_node();
            sim.must(node, Command::SetConfigEpoch(Epoch(index as u64 + 1)));
            if index < self.shards {
                let [first, end] = [index, index + 1].map(|n| n * Slot::COUNT / self.shards);
                sim.must(node, Command::AddSlots((first..end).filter_map(Slot::new).collect()));
            }
        }
        sim
    }

    /// Introduces each node to the first, and attaches the replicas.
    pub fn join(&self, sim: &mut Sim, nodes: &[Node]) {
        for (index, &node) in nodes.iter().enumerate().skip(1) {
            // A handshake has a deadline, which a slow network can miss.
            let (first, primary) = (sim.id(nodes[0]), sim.id(nodes[index % self.shards]));
            sim.run_until("a new node has joined", |sim| {
                if sim.view(node).peers().is_empty() {
                    sim.meet(node, nodes[0]);
                }
                sim.view(node).get(first).and(sim.view(node).get(primary)).is_some()
            });
            if index >= self.shards {
                sim.must(node, Command::Replicate(primary));
            }
        }
    }
}

impl Sim {
    /// Describes a cluster with Redis's default settings and no replicas.
    pub fn with_shards(shards: usize) -> Builder {
        Builder { shards, replicas: 0 }
    }

    fn meet(&mut self, node: Node, other: Node) {
        self.must(
            node,
            Command::Meet { ip: self.machines[other.0].ip, port: 6379, bus_port: 16379 },
        );
    }
}

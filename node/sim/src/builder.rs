//! Forms a simulated cluster the way an operator would.

use slotwise_cluster::{Address, Command, Config, Epoch, Host, Millis};
use slotwise_slot::Slot;

use crate::{Conditions, Node, Sim};

#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    shards: usize,
    replicas: usize,
    seed: u64,
    hostnames: bool,
    skew: Millis,
    config: Config,
    conditions: Conditions,
}

impl Builder {
    /// Replicas per shard.
    pub fn replicas(self, replicas: usize) -> Builder {
        Builder { replicas, ..self }
    }

    pub fn seed(self, seed: u64) -> Builder {
        Builder { seed, ..self }
    }

    pub fn hostnames(self, hostnames: bool) -> Builder {
        Builder { hostnames, ..self }
    }

    /// The most by which two clocks differ.
    pub fn skew(self, skew: Millis) -> Builder {
        Builder { skew, ..self }
    }

    pub fn conditions(self, conditions: Conditions) -> Builder {
        Builder { conditions, ..self }
    }

    pub fn configure(mut self, change: impl FnOnce(&mut Config)) -> Builder {
        change(&mut self.config);
        self
    }

    pub fn node_timeout(self, timeout: Millis) -> Builder {
        self.configure(|config| config.node_timeout = timeout)
    }

    /// The nodes, running but strangers to each other, with the slots spread over the first ones.
    pub fn apart(&self) -> Sim {
        let mut sim = Sim::new(self.seed);
        sim.conditions = self.conditions.clone();
        self.add_nodes(&mut sim);
        sim
    }

    /// A quiet cluster. The primaries come first, then the first replica of each, and so on.
    pub fn formed(&self) -> Sim {
        let mut sim = self.apart();
        let nodes: Vec<_> = sim.nodes().collect();
        self.join(&mut sim, &nodes);
        sim.run_until_quiet();
        // Time for every node to save what it has learned.
        sim.run_for(1000);
        sim
    }

    /// Adds the nodes of a cluster to a world that may hold others.
    pub fn add_nodes(&self, sim: &mut Sim) -> Vec<Node> {
        let add = |index: usize| {
            let mut config = self.config.clone();
            if self.hostnames {
                config.hostname = format!("node-{}.test", sim.nodes().count());
            }
            let skew = sim.pick(0..=self.skew);
            let node = sim.add_node(config, skew);
            sim.must(node, Command::SetConfigEpoch(Epoch(index as u64 + 1)));
            if index < self.shards {
                let [first, end] = [index, index + 1].map(|n| n * Slot::COUNT / self.shards);
                sim.must(node, Command::AddSlots((first..end).filter_map(Slot::new).collect()));
            }
            node
        };
        (0..self.shards * (1 + self.replicas)).map(add).collect()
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
        Builder {
            shards,
            replicas: 0,
            seed: 0,
            hostnames: false,
            skew: 0,
            config: Sim::default_config(),
            conditions: Conditions::default(),
        }
    }

    pub fn default_config() -> Config {
        Config::new(Address::new(Host::UNKNOWN, 6379, 16379))
    }

    pub fn meet(&mut self, node: Node, other: Node) {
        self.must(node, Command::Meet { ip: self.address(other), port: 6379, bus_port: 16379 });
    }

    /// Gives a command that has to succeed.
    #[track_caller]
    pub fn must(&mut self, node: Node, command: Command) {
        if let Err(error) = self.execute(node, command) {
            self.fail(&format!("{node:?} refused a command: {error}"));
        }
    }
}

//! Pods and volumes as a platform for the planner, on simulated machines.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use slotwise_cluster::{self as core, Epoch, FailoverMode, Millis, Random};
use slotwise_planner::*;
use slotwise_sim::{Contents, Node, Sim};
use slotwise_slot::SlotSet;

use crate::mover::{Mover, is_primary, owned};

pub const NODE_TIMEOUT: Millis = 2000;
const TICK: Millis = 50;

#[derive(Clone, Copy, PartialEq)]
enum State {
    /// It is pending, or its container has crashed.
    Waiting {
        until: Millis,
    },
    Running,
    Stopping,
    /// It has failed or was evicted, and will not run again.
    Ended,
}

struct Pod {
    state: State,
    is_outdated: bool,
}

pub struct Platform {
    pub sim: Sim,
    pub random: Random,
    pub mover: Mover,
    /// Members that the operator cannot reach.
    pub hidden: BTreeSet<MemberId>,
    /// No pod that is made before this time is scheduled until then.
    pub full_until: Millis,
    is_durable: bool,
    pods: BTreeMap<MemberId, Pod>,
    /// The machine whose disk is the member's volume, or its pod's own folder.
    machines: BTreeMap<MemberId, Node>,
    /// The slots that have been given keys.
    filled: SlotSet,
}

impl Platform {
    pub fn new(seed: u64, is_durable: bool) -> Platform {
        Platform {
            sim: Sim::new(seed),
            random: Random::from_seed(!seed),
            mover: Mover::default(),
            hidden: BTreeSet::new(),
            full_until: 0,
            is_durable,
            pods: BTreeMap::new(),
            machines: BTreeMap::new(),
            filled: SlotSet::new(),
        }
    }

    pub fn one_in(&mut self, chances: u64) -> bool {
        self.random.below(chances) == 0
    }

    /// The members whose node runs, and is not being stopped.
    pub fn running(&self) -> Vec<(MemberId, Node)> {
        let running = self.pods.iter().filter(|(_, pod)| pod.state == State::Running);
        running.map(|(&member, _)| (member, self.machines[&member])).collect()
    }

    pub fn machines(&self) -> usize {
        self.machines.len()
    }

    pub fn run_for(&mut self, span: Millis) {
        for _ in 0..span.div_ceil(TICK) {
            self.sim.run_for(span.min(TICK));
            self.mover.tick(&mut self.sim, NODE_TIMEOUT);
            self.tend_pods();
        }
        let copies = self.machines.values().map(|&node| self.sim.contents(node));
        let lost = copies.fold(self.filled.clone(), |lost, copy| {
            lost.difference(&copy.visible).difference(&copy.hidden)
        });
        assert!(lost.is_empty(), "no copy is left of the slots {lost}");
    }

    fn tend_pods(&mut self) {
        for member in self.pods.keys().copied().collect::<Vec<_>>() {
            let node = self.machines.get(&member).copied();
            match self.pods[&member].state {
                State::Waiting { until } if self.sim.now() >= until => {
                    match node {
                        Some(node) => {
                            self.sim.restart(node);
                            self.mover.restarted(&self.sim, node);
                        }
                        None => {
                            let mut config = Sim::default_config();
                            (config.node_timeout, config.replica_validity_factor) =
                                (NODE_TIMEOUT, 0);
                            config.allow_replica_migration = false;
                            self.machines.insert(member, self.sim.add_node(config, 0));
                        }
                    }
                    self.set_state(member, State::Running);
                }
                State::Stopping if node.is_none_or(|node| !self.sim.is_running(node)) => {
                    self.remove_pod(member)
                }
                _ => {}
            }
        }
    }

    fn set_state(&mut self, member: MemberId, state: State) {
        self.pods.entry(member).and_modify(|pod| pod.state = state);
    }

    fn remove_pod(&mut self, member: MemberId) {
        self.pods.remove(&member);
        if let Some(&node) = self.machines.get(&member) {
            self.mover.forget(node);
            let address = self.sim.unused_address();
            self.sim.set_address(node, address);
        }
        if !self.is_durable {
            self.machines.remove(&member);
        }
    }

    /// Gracefully, so that a primary hands over.
    pub fn delete_pod(&mut self, member: MemberId) {
        if self.pods.get(&member).is_some_and(|pod| pod.state == State::Running) {
            self.sim.terminate(self.machines[&member]);
        }
        self.set_state(member, State::Stopping);
    }

    /// The container is started again in its pod, with the files that it had.
    pub fn crash(&mut self, member: MemberId) {
        let node = self.machines[&member];
        self.sim.kill(node);
        self.mover.forget(node);
        let until = self.sim.now() + self.random.below(2 * NODE_TIMEOUT);
        self.set_state(member, State::Waiting { until });
    }

    /// The host loses power, and the pod cannot run again before this time.
    pub fn power_off_until(&mut self, member: MemberId, until: Millis) {
        self.sim.power_off(self.machines[&member]);
        self.set_state(member, State::Waiting { until });
    }

    /// The host reboots, and its pod is left as failed.
    pub fn reboot(&mut self, member: MemberId) {
        let node = self.machines[&member];
        self.sim.kill(node);
        self.mover.forget(node);
        self.set_state(member, State::Ended);
    }

    /// The host goes for good, with the pod and the volume.
    pub fn destroy(&mut self, member: MemberId) {
        let Some(&node) = self.machines.get(&member) else { return };
        if self.one_in(2) {
            self.sim.kill(node)
        } else {
            self.sim.power_off(node)
        }
        self.mover.forget(node);
        self.pods.remove(&member);
        self.machines.remove(&member);
    }

    pub fn outdate_pods(&mut self) {
        self.pods.values_mut().for_each(|pod| pod.is_outdated = true);
    }

    /// Whether all that a node has is also with a serving owner, or with one of its own replicas.
    pub fn has_spare_copy(&self, node: Node) -> bool {
        let (sim, id) = (&self.sim, self.sim.id(node));
        let Contents { visible, hidden } = sim.contents(node);
        let others = self.running().into_iter().filter(|&(_, other)| other != node);
        let left = others.fold(visible.union(hidden), |left, (_, other)| {
            let (status, theirs) = (sim.replication(other), sim.contents(other));
            if status.following == Some(id)
                && status.link_up
                && sim.view(other).myself().primary() == Some(id)
            {
                left.difference(&theirs.visible).difference(&theirs.hidden)
            } else if sim.takes_writes(other) {
                left.difference(
                    &theirs.visible.intersection(owned(sim, other)).difference(owned(sim, node)),
                )
            } else {
                left
            }
        });
        left.is_empty()
    }

    /// Gives every owner keys in all its slots, and waits for the replicas to have them.
    pub fn fill(&mut self) {
        for (_, node) in self.running() {
            if is_primary(&self.sim, node) {
                let visible = owned(&self.sim, node).clone();
                self.sim.set_contents(node, Contents { visible, hidden: SlotSet::new() });
            }
        }
        self.filled = SlotSet::full();
        self.run_for(200);
    }

    /// The members are asked one after another, and the world may move on in between.
    pub fn observe(&mut self) -> World {
        let mut members = BTreeMap::new();
        let sighted: Vec<_> =
            self.pods.iter().map(|(&id, pod)| (id, pod.state, pod.is_outdated)).collect();
        let volumes = self.machines.keys().filter(|_| self.is_durable);
        let volumes = volumes.map(|&member| (member, Volume::Kept)).collect();
        for (id, state, is_outdated) in sighted {
            if self.one_in(20) {
                self.run_for(10);
            }
            let process = match state {
                State::Waiting { .. } => Process::Waiting("pending".into()),
                State::Stopping => Process::Stopping,
                State::Ended => Process::Ended,
                State::Running if self.one_in(300) || self.hidden.contains(&id) => {
                    Process::Silent("timed out".into())
                }
                State::Running => Process::Answering(Box::new(self.report(self.machines[&id]))),
            };
            let host = Some(format!("host-{}", id.0 % 4));
            members.insert(
                id,
                Member {
                    process,
                    host,
                    zone: None,
                    is_cordoned: false,
                    is_stranded: false,
                    is_outdated,
                },
            );
        }
        World { name: "demo".into(), members, volumes, now: self.sim.now() / 1000 }
    }

    fn report(&self, node: Node) -> Report {
        let (cluster, status) = (self.sim.cluster(node), self.sim.replication(node));
        let lines: Vec<_> =
            cluster.view().members().iter().map(|one| cluster.describe(one)).collect();
        let primary = cluster.view().myself().primary();
        Report {
            address: SocketAddr::new(self.sim.address(node), 6379),
            view: lines.join("\n").parse().unwrap(),
            is_serving: cluster.is_ok(),
            is_synced: status.link_up && status.following == primary,
            has_followed: status.is_current,
            term: Some(if status.complete { status.term } else { Term::NONE }),
            awaited: cluster.awaited().map(|id| id.to_string().as_str().into()),
            set_aside: None,
            offset: if status.complete || primary.is_none() { status.offset } else { 0 },
            keys: self.sim.contents(node).visible.len() as u64,
            memory: Memory::default(),
            drift: BTreeMap::new(),
            exports: self.mover.exports(node),
            move_failure: None,
            keys_in_open_slots: BTreeMap::new(),
            weights: Some(BTreeMap::new()),
        }
    }

    pub fn take(&mut self, step: &Step) {
        match step {
            Step::Start(member) => {
                let until = self.full_until.max(self.sim.now()) + self.random.below(600);
                let pod = Pod { state: State::Waiting { until }, is_outdated: false };
                assert!(self.pods.insert(*member, pod).is_none(), "{member:?} was started twice");
            }
            Step::Stop(member) => self.delete_pod(*member),
            Step::DeleteVolume(member) => {
                assert!(!self.pods.contains_key(member), "{member:?} still has a pod");
                self.machines.remove(member);
            }
            Step::Configure(..) => unreachable!("no directive differs"),
            Step::MoveKeys { .. } => unreachable!("no slot is open"),
            Step::Tell(member, command) => self.tell(self.machines[member], command),
        }
    }

    /// The node may well refuse.
    fn tell(&mut self, node: Node, command: &Command) {
        if !self.sim.is_running(node) {
            return;
        }
        let id = |id: &NodeId| core::NodeId::parse(id.to_string()).unwrap();
        let command = match command {
            Command::SetConfigEpoch(epoch) => core::Command::SetConfigEpoch(Epoch(*epoch)),
            Command::AddSlots(slots) => core::Command::AddSlots(slots.iter().collect()),
            Command::Meet(address) => {
                core::Command::Meet { ip: address.ip(), port: 6379, bus_port: 16379 }
            }
            Command::Replicate(primary) => core::Command::Replicate(id(primary)),
            Command::Forget(other) => core::Command::Forget(id(other)),
            Command::Failover => core::Command::Failover(FailoverMode::Coordinated),
            Command::Takeover => core::Command::Failover(FailoverMode::Takeover),
            Command::MoveSlots { slots, target, .. } => {
                let span = self.random.below(1500);
                return self.mover.start(&self.sim, node, id(target), slots.clone(), span);
            }
            Command::CancelMoves => return self.mover.cancel(node),
            Command::SetSlot(..) => unreachable!("no slot is open"),
        };
        let _ = self.sim.execute(node, command);
    }
}

//! A toy cluster for the planner to act on: gossip and moves are instant, and elections happen on request.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use slotwise_planner::*;
use slotwise_slot::SlotSet;

#[derive(Clone, Default)]
pub struct Node {
    pub slots: SlotSet,
    pub primary: Option<usize>,
    pub keys: u64,
    pub epoch: u64,
    pub term: Option<Term>,
    /// It waits for this node for as long as it knows it.
    pub awaited: Option<usize>,
    pub set_aside: Option<SetAside>,
    pub drift: BTreeMap<String, String>,
    /// The address at which it knows each other node.
    pub known: BTreeMap<usize, SocketAddr>,
}

pub struct Model {
    pub goal: Goal,
    pub record: Record,
    /// Every node that ever was. Its index is its id.
    pub nodes: Vec<Node>,
    /// The node on each member's volume.
    pub volumes: BTreeMap<u32, usize>,
    pub running: BTreeMap<u32, SocketAddr>,
    pub outdated: BTreeSet<u32>,
    /// Members that are shown in this state, whatever they do.
    pub shown_as: BTreeMap<u32, Process>,
    /// Member n is on host n/2 unless it is here.
    pub hosts: BTreeMap<u32, u32>,
    pub cordoned_hosts: BTreeSet<u32>,
    pub stranded: BTreeSet<u32>,
    /// With a number, the hosts take turns among that many zones.
    pub zones: Option<u32>,
    /// Replicas that have not been in sync since they started.
    pub restarted: BTreeSet<u32>,
    /// Members whose volume is gone, and that the platform cannot give another.
    pub lacks_volume: BTreeSet<u32>,
    pub taken: Vec<Step>,
    pub warnings: Vec<String>,
    pub now: u64,
    pub memory: Memory,
    starts: u16,
}

impl Model {
    pub fn new(shards: u32, replicas_per_shard: u32) -> Model {
        Model {
            goal: Goal {
                shards,
                replicas_per_shard,
                spare_replicas: 0,
                is_durable: true,
                reopens_lost_slots: false,
                patience: 15,
                mode: Mode::Running,
            },
            record: Record::default(),
            nodes: Vec::new(),
            volumes: BTreeMap::new(),
            running: BTreeMap::new(),
            outdated: BTreeSet::new(),
            shown_as: BTreeMap::new(),
            hosts: BTreeMap::new(),
            cordoned_hosts: BTreeSet::new(),
            stranded: BTreeSet::new(),
            zones: None,
            restarted: BTreeSet::new(),
            lacks_volume: BTreeSet::new(),
            taken: Vec::new(),
            warnings: Vec::new(),
            now: 0,
            memory: Memory::default(),
            starts: 0,
        }
    }

    /// A ready cluster with ten keys in each shard.
    pub fn serving(shards: u32, replicas_per_shard: u32) -> Model {
        let mut model = Model::new(shards, replicas_per_shard);
        assert_eq!(model.settle().phase, Phase::Ready);
        model.nodes.iter_mut().for_each(|node| node.keys = 10);
        model.taken.clear();
        model
    }

    pub fn node(&mut self, member: u32) -> &mut Node {
        &mut self.nodes[self.volumes[&member]]
    }

    pub fn keys(&self) -> u64 {
        let nodes = self.volumes.values().map(|&id| &self.nodes[id]);
        nodes.filter(|node| !node.slots.is_empty()).map(|node| node.keys).sum()
    }

    /// The number of slots of each primary, from the least to the most.
    pub fn slot_counts(&self) -> Vec<usize> {
        let counts = self.volumes.values().map(|&id| self.nodes[id].slots.len());
        let mut counts: Vec<_> = counts.filter(|&count| count > 0).collect();
        counts.sort();
        counts
    }

    pub fn replicas_of(&self, member: u32) -> Vec<u32> {
        let follows = |id: usize| self.nodes[id].primary == Some(self.volumes[&member]);
        self.volumes.iter().filter(|&(_, &id)| follows(id)).map(|(&other, _)| other).collect()
    }

    pub fn lose(&mut self, member: u32) {
        self.running.remove(&member);
        self.volumes.remove(&member);
    }

    pub fn promote(&mut self, member: u32) {
        let new = self.volumes[&member];
        let old = self.nodes[new].primary.take().expect("only a replica is promoted");
        self.nodes[new].awaited = None;
        self.nodes[new].slots = std::mem::take(&mut self.nodes[old].slots);
        for (id, node) in self.nodes.iter_mut().enumerate() {
            if id == old || node.primary == Some(old) {
                node.primary = Some(new);
            }
        }
    }

    pub fn has_told(&self, is_wanted: impl Fn(&Command) -> bool) -> bool {
        self.taken.iter().any(|step| matches!(step, Step::Tell(_, command) if is_wanted(command)))
    }

    pub fn stopped(&self) -> Vec<u32> {
        let stopped = |step: &Step| if let Step::Stop(id) = step { Some(id.0) } else { None };
        self.taken.iter().filter_map(stopped).collect()
    }

    pub fn settle(&mut self) -> Verdict {
        self.settle_taking(usize::MAX)
    }

    /// Plans until nothing is left to do, as an operator that is killed after `limit` steps.
    pub fn settle_taking(&mut self, limit: usize) -> Verdict {
        for _ in 0..1000 {
            if let Some(verdict) = self.pass(limit) {
                return verdict;
            }
        }
        panic!("the planner does not settle: {:?}", self.taken.last());
    }

    /// Gives the verdict if there was nothing to do. The record goes through its stored form.
    pub fn pass(&mut self, limit: usize) -> Option<Verdict> {
        let plan = plan(&self.goal, &self.record, &self.world());
        self.warnings.extend(plan.warnings.into_iter().map(|(_, message)| message));
        if plan.steps.is_empty() && plan.record == self.record {
            return Some(plan.verdict);
        }
        self.record = serde_json::from_value(serde_json::to_value(&plan.record).unwrap()).unwrap();
        plan.steps.into_iter().take(limit).for_each(|step| self.take(step));
        None
    }

    pub fn host(&self, member: u32) -> u32 {
        self.hosts.get(&member).copied().unwrap_or(member / 2)
    }

    pub fn primaries(&self) -> Vec<u32> {
        let has_slots = |member: &u32| !self.nodes[self.volumes[member]].slots.is_empty();
        self.volumes.keys().copied().filter(has_slots).collect()
    }

    pub fn risks(&self) -> Vec<Risk> {
        plan(&self.goal, &self.record, &self.world()).risks.unwrap()
    }

    /// The others lose touch with it, and the platform shows it in this state.
    pub fn cut_off(&mut self, member: u32, shown_as: Process) {
        self.starts += 1;
        self.running.insert(member, ([127, 0, 0, 1], self.starts).into());
        self.shown_as.insert(member, shown_as);
    }

    /// Plans now, and again after this many seconds.
    pub fn settle_after(&mut self, seconds: u64) -> Verdict {
        self.settle();
        self.now += seconds;
        self.settle()
    }

    fn node_at(&self, address: SocketAddr) -> Option<usize> {
        self.running.iter().find(|(_, at)| **at == address).map(|(member, _)| self.volumes[member])
    }

    fn world(&self) -> World {
        let member = |(&member, &address)| {
            let answer =
                || Process::Answering(Box::new(self.report(self.volumes[&member], address)));
            let process = self.shown_as.get(&member).cloned().unwrap_or_else(answer);
            let (host, is_outdated) = (self.host(member), self.outdated.contains(&member));
            let zone = self.zones.map(|zones| format!("zone-{}", host % zones));
            let is_cordoned = self.cordoned_hosts.contains(&host);
            let host = Some(format!("host-{host}"));
            let is_stranded = self.stranded.contains(&member);
            (
                MemberId(member),
                Member { process, host, zone, is_cordoned, is_stranded, is_outdated },
            )
        };
        let volumes = self.volumes.keys().filter(|member| !self.lacks_volume.contains(member));
        let volumes = volumes.map(|&member| (MemberId(member), Volume::Kept));
        let members = self.running.iter().map(member).collect();
        World { name: "demo".into(), members, volumes: volumes.collect(), now: self.now }
    }

    fn report(&self, id: usize, address: SocketAddr) -> Report {
        let line = |(&other, &at): (&usize, &SocketAddr)| {
            let Node { slots, primary, epoch, .. } = &self.nodes[other];
            let flag = match self.node_at(at) {
                _ if other == id => "myself",
                found if found == Some(other) => "noflags",
                _ => "fail",
            };
            let primary = primary.map_or("-".into(), |primary| primary.to_string());
            format!("{other} {at}@1 {flag} {primary} 0 0 {epoch} connected {slots}\n")
        };
        let node = &self.nodes[id];
        let text: String = node.known.iter().chain([(&id, &address)]).map(line).collect();
        let (view, keys) = (text.parse().unwrap(), node.keys);
        let awaited = node.awaited.filter(|other| node.known.contains_key(other));
        Report {
            address,
            view,
            is_serving: awaited.is_none(),
            is_synced: node.primary.is_some(),
            has_followed: !self.restarted.iter().any(|member| self.volumes[member] == id),
            term: node.term,
            offset: keys,
            awaited: awaited.map(|other| other.to_string().as_str().into()),
            set_aside: node.set_aside.clone(),
            keys,
            memory: self.memory,
            drift: node.drift.clone(),
            exports: Vec::new(),
            move_failure: None,
            keys_in_open_slots: BTreeMap::new(),
            weights: Some(node.slots.ranges().map(|(first, _)| (first, keys << 20)).collect()),
        }
    }

    fn take(&mut self, step: Step) {
        self.taken.push(step.clone());
        match step {
            Step::Start(MemberId(member)) => {
                self.starts += 1;
                self.running.insert(member, ([127, 0, 0, 1], self.starts).into());
                self.volumes.entry(member).or_insert_with(|| {
                    self.nodes.push(Node::default());
                    self.nodes.len() - 1
                });
            }
            Step::Stop(MemberId(member)) => {
                self.outdated.remove(&member);
                self.shown_as.remove(&member);
                self.running.remove(&member);
                if !self.goal.is_durable {
                    self.lose(member);
                }
            }
            Step::DeleteVolume(MemberId(member)) => {
                let id = self.volumes.remove(&member).unwrap();
                assert!(self.nodes[id].slots.is_empty() && !self.running.contains_key(&member));
                let mut staying = self.record.staying().map(|(other, _)| self.volumes[&other.0]);
                assert!(staying.all(|other| !self.nodes[other].known.contains_key(&id)));
            }
            Step::Configure(MemberId(member), _) => self.node(member).drift.clear(),
            Step::MoveKeys { .. } => unreachable!("no slot is open"),
            Step::Tell(MemberId(member), command) => self.obey(member, command),
        }
    }

    fn obey(&mut self, member: u32, command: Command) {
        let index = |id: NodeId| id.to_string().parse::<usize>().unwrap();
        match command {
            Command::SetConfigEpoch(epoch) => self.node(member).epoch = epoch,
            Command::AddSlots(slots) => self.node(member).slots = slots,
            Command::Meet(address) => {
                let other = self.node_at(address).unwrap();
                self.node(member).known.insert(other, address);
                self.nodes[other].known.insert(self.volumes[&member], self.running[&member]);
            }
            Command::Replicate(id) => {
                let primary = index(id);
                self.node(member).keys = self.nodes[primary].keys;
                self.node(member).primary = Some(primary);
            }
            Command::Forget(id) => drop(self.node(member).known.remove(&index(id))),
            Command::Failover | Command::Takeover => self.promote(member),
            Command::MoveSlots { slots, target, .. } => {
                let source = self.node(member);
                let keys = source.keys * slots.len() as u64 / source.slots.len() as u64;
                (source.slots, source.keys) = (source.slots.difference(&slots), source.keys - keys);
                let target = &mut self.nodes[index(target)];
                (target.slots, target.keys) = (target.slots.union(&slots), target.keys + keys);
            }
            Command::CancelMoves | Command::SetSlot(..) => unreachable!("moves take no time"),
        }
    }
}

//! The simulated world, and the passing of its time.

mod driver;
mod faults;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;

use slotwise_cluster::{
    AdminError, Cluster, Command, Config, Guard, Millis, Outcome, Random, Time,
};

use crate::Node;
use crate::agenda::Agenda;
use crate::data::{Contents, Data};
use crate::machine::Machine;
use crate::network::{Network, Packet, Socket};
use crate::safety::{Safety, Tally, Verdict};

/// How slow things are, in milliseconds. A test may change them at any time.
#[derive(Clone, Debug)]
pub struct Conditions {
    pub latency: RangeInclusive<Millis>,
    pub disk_sync: RangeInclusive<Millis>,
    pub full_sync: RangeInclusive<Millis>,
    /// A deliberate bug, to show that the checks can fail: messages do not wait for the disk.
    pub send_before_sync: bool,
    /// Another: nodes that start from now on lack this guard.
    pub disabled: Option<Guard>,
    /// Whether each write must follow on its shard's last. That holds unless a failover is forced
    /// or a copy is destroyed.
    pub checks_terms: bool,
}

impl Default for Conditions {
    fn default() -> Conditions {
        Conditions {
            latency: 1..=2,
            disk_sync: 1..=4,
            full_sync: 20..=100,
            send_before_sync: false,
            disabled: None,
            checks_terms: false,
        }
    }
}

enum Event {
    Arrival(Socket, Packet),
    /// Something is due in the process of this run of a machine.
    Timer(Node, u32, Timer),
}

#[derive(Clone, Copy)]
enum Timer {
    Poll,
    Synced,
    Replicate { repeat: bool },
}

pub struct Sim {
    pub conditions: Conditions,
    pub(crate) machines: Vec<Machine>,
    pub(crate) random: Random,
    seed: u64,
    agenda: Agenda<Event>,
    network: Network,
    safety: Safety,
    /// Who has each address and hostname.
    directory: HashMap<String, Node>,
    addresses_given: u32,
    writes: u64,
    /// The last node to send a vote.
    pub(crate) last_voter: Option<Node>,
}

impl Sim {
    /// A world without machines.
    pub fn new(seed: u64) -> Sim {
        Sim {
            conditions: Conditions::default(),
            machines: Vec::new(),
            random: Random::from_seed(seed),
            seed,
            agenda: Agenda::new(),
            network: Network::default(),
            safety: Safety::default(),
            directory: HashMap::new(),
            addresses_given: 0,
            writes: 0,
            last_voter: None,
        }
    }

    /// Starts a new node on a new machine, whose clock is `skew` ahead.
    pub fn add_node(&mut self, config: Config, skew: Millis) -> Node {
        let (node, ip) = (Node(self.machines.len()), self.unused_address());
        self.directory.insert(ip.to_string(), node);
        self.directory.insert(config.hostname.clone(), node);
        self.machines.push(Machine {
            config,
            ip,
            skew,
            powered: true,
            disk: None,
            data: Data::default(),
            process: None,
            run: 0,
            poses_as_older: false,
            handover: None,
        });
        self.restart(node);
        node
    }

    pub fn unused_address(&mut self) -> IpAddr {
        self.addresses_given += 1;
        Ipv4Addr::from_bits(0x0a00_0000 + self.addresses_given).into()
    }

    /// Milliseconds since the start.
    pub fn now(&self) -> Millis {
        self.agenda.now()
    }

    pub fn tally(&self) -> Tally {
        self.safety.tally
    }

    pub fn run_for(&mut self, span: Millis) {
        let limit = self.now() + span;
        while let Some(event) = self.agenda.next(limit) {
            match event {
                Event::Arrival(socket, packet) => self.arrive(socket, packet),
                Event::Timer(node, run, timer) if self.machines[node.0].run == run => {
                    self.ring(node, timer);
                }
                Event::Timer(..) => {}
            }
        }
    }

    /// Returns how long it took, or fails after ten simulated minutes.
    #[track_caller]
    pub fn run_until(&mut self, what: &str, mut condition: impl FnMut(&mut Sim) -> bool) -> Millis {
        let start = self.now();
        while !condition(self) {
            let waited = self.now() - start;
            if waited > 600_000 {
                self.fail(&format!("gave up waiting until {what}\n{}", self.describe()));
            }
            self.run_for(1 + waited / 100);
        }
        self.now() - start
    }

    /// Gives a CLUSTER command to a running node, and waits for it to be saved.
    pub fn execute(&mut self, node: Node, command: Command) -> Result<Outcome, AdminError> {
        let result = self.drive(node, |cluster, data, now| cluster.execute(command, data, now));
        self.run_until("the command is saved", |sim| {
            sim.machines[node.0]
                .process
                .as_ref()
                .is_none_or(|p| p.unsynced.iter().all(|o| !o.binding))
        });
        result
    }

    /// Offers a node a write for its shard. Returns the write's number if it is acknowledged.
    pub fn write(&mut self, node: Node) -> Option<u64> {
        if !self.takes_writes(node) {
            return None;
        }
        if self.conditions.checks_terms {
            let (view, data) = (self.view(node), &self.machines[node.0].data);
            let (shard, id) = (view.shard_of(view.myself()), view.my_id());
            let verdict = self.safety.acknowledged(shard, id, &data.lineage);
            self.check(verdict);
        }
        Some(self.append(node))
    }

    /// Changes which slots a running primary has the keys of. Its replicas follow as with a write.
    pub fn set_contents(&mut self, node: Node, contents: Contents) {
        let data = &mut self.machines[node.0].data;
        if data.contents != contents {
            (data.contents, data.edits) = (contents, data.edits + 1);
            self.append(node);
        }
    }

    fn append(&mut self, node: Node) -> u64 {
        self.writes += 1;
        self.machines[node.0].data.log.push(self.writes);
        self.report(node);
        self.stream_from(node);
        self.writes
    }

    /// Lets a node's replicas see, after the network's delay, what has become of it.
    fn stream_from(&mut self, primary: Node) {
        let id = self.id(primary);
        for node in self.nodes() {
            if self.machines[node.0].data.upstream.is_some_and(|upstream| upstream.id == id) {
                self.stream_to(node);
            }
        }
    }

    fn stream_to(&mut self, node: Node) {
        let delay = self.pick(self.conditions.latency.clone());
        self.set_timer(node, delay, Timer::Replicate { repeat: false });
    }

    fn report(&mut self, node: Node) {
        self.drive(node, |cluster, data, now| cluster.report(data.status(), now));
    }

    /// Calls the protocol of a running node, and has it polled.
    fn drive<T>(&mut self, node: Node, call: impl FnOnce(&mut Cluster, &Data, Time) -> T) -> T {
        let _span = self.span(node);
        let machine = &mut self.machines[node.0];
        let now = machine.clock(self.agenda.now());
        let process = machine.process.as_mut().expect("the node is running");
        let result = call(&mut process.cluster, &machine.data, now);
        self.poll(node);
        result
    }

    /// Labels the protocol's log lines with the node and the virtual time.
    fn span(&self, node: Node) -> tracing::span::EnteredSpan {
        tracing::info_span!(parent: None, "sim", ms = self.now(), node = ?self.id(node)).entered()
    }

    fn set_timer(&mut self, node: Node, delay: Millis, timer: Timer) {
        self.agenda.plan(delay, Event::Timer(node, self.machines[node.0].run, timer));
    }

    pub(crate) fn pick(&mut self, range: RangeInclusive<u64>) -> u64 {
        range.start() + self.random.below(range.end() - range.start() + 1)
    }

    fn check(&self, verdict: Verdict) {
        if let Err(violation) = verdict {
            self.fail(&violation);
        }
    }

    #[track_caller]
    pub(crate) fn fail(&self, what: &str) -> ! {
        panic!("seed {} at {} ms: {what}", self.seed, self.now());
    }
}

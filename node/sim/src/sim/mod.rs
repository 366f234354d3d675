//! The simulated world, and the passing of its time.

mod driver;

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::RangeInclusive;

use slotwise_cluster::{Address, Cluster, Command, Config, Files, Host, Millis, Random, Time};

use crate::Node;
use crate::agenda::Agenda;
use crate::data::Data;
use crate::machine::{Machine, Process, clock};
use crate::network::{Network, Packet, Socket};

const LATENCY: RangeInclusive<Millis> = 1..=2;
const DISK_SYNC: RangeInclusive<Millis> = 1..=4;
const FULL_SYNC: RangeInclusive<Millis> = 20..=100;

#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub messages: u64,
    pub elections: u64,
}

enum Event {
    Arrival(Socket, Packet),
    Timer(Node, Timer),
}

#[derive(Clone, Copy)]
enum Timer {
    Poll,
    Synced,
    Replicate { repeat: bool },
}

pub struct Sim {
    pub(crate) machines: Vec<Machine>,
    random: Random,
    agenda: Agenda<Event>,
    network: Network,
    /// Who has each address.
    directory: HashMap<String, Node>,
    tally: Tally,
}

impl Sim {
    /// A world without machines.
    pub(crate) fn new() -> Sim {
        Sim {
            machines: Vec::new(),
            random: Random::from_seed(0),
            agenda: Agenda::new(),
            network: Network::default(),
            directory: HashMap::new(),
            tally: Tally::default(),
        }
    }

    /// Starts a new node, with Redis's default settings, on a new machine.
    pub(crate) fn add_node(&mut self) -> Node {
        let node = Node(self.machines.len());
        let ip = IpAddr::from(Ipv4Addr::from_bits(0x0a00_0001 + node.0 as u32));
        self.directory.insert(ip.to_string(), node);
        let config = Config::new(Address::new(Host::UNKNOWN, 6379, 16379));
        let random = Random::from_seed(self.random.word());
        let cluster = Cluster::new(config, None, random, clock(self.now()));
        let (id, process) = (cluster.view().my_id(), Some(Process::new(cluster)));
        self.machines.push(Machine { ip, id, data: Data::default(), process });
        self.set_timer(node, 0, Timer::Replicate { repeat: true });
        self.drive(node, |cluster, data, now| {
            cluster.report(data.status(), now);
            cluster.loaded(Files::Empty, now);
        });
        node
    }

    /// Its peers hear nothing at all.
    pub fn power_off(&mut self, node: Node) {
        self.close_streams(node);
        self.machines[node.0].process = None;
    }

    /// Milliseconds since the start.
    pub fn now(&self) -> Millis {
        self.agenda.now()
    }

    pub fn tally(&self) -> Tally {
        self.tally
    }

    fn run_for(&mut self, span: Millis) {
        let limit = self.now() + span;
        while let Some(event) = self.agenda.next(limit) {
            match event {
                Event::Arrival(socket, packet) => self.arrive(socket, packet),
                Event::Timer(node, timer) => self.ring(node, timer),
            }
        }
    }

    /// Returns how long it took, or fails after ten simulated minutes.
    #[track_caller]
    pub fn run_until(&mut self, what: &str, mut condition: impl FnMut(&mut Sim) -> bool) -> Millis {
        let start = self.now();
        while !condition(self) {
            let waited = self.now() - start;
            assert!(waited <= 600_000, "gave up waiting until {what}");
            self.run_for(1 + waited / 100);
        }
        self.now() - start
    }

    /// Gives a CLUSTER command to a running node, and waits for it to be saved.
    pub(crate) fn must(&mut self, node: Node, command: Command) {
        let result = self.drive(node, |cluster, data, now| cluster.execute(command, data, now));
        result.unwrap_or_else(|error| panic!("{node:?} refused a command: {error}"));
        self.run_until("the command is saved", |sim| {
            sim.machines[node.0]
                .process
                .as_ref()
                .is_none_or(|p| p.unsynced.iter().all(|o| !o.binding))
        });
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
        let delay = self.pick(LATENCY);
        self.set_timer(node, delay, Timer::Replicate { repeat: false });
    }

    fn report(&mut self, node: Node) {
        self.drive(node, |cluster, data, now| cluster.report(data.status(), now));
    }

    /// Calls the protocol of a running node, and has it polled.
    fn drive<T>(&mut self, node: Node, call: impl FnOnce(&mut Cluster, &Data, Time) -> T) -> T {
        let machine = &mut self.machines[node.0];
        let now = clock(self.agenda.now());
        let process = machine.process.as_mut().expect("the node is running");
        let result = call(&mut process.cluster, &machine.data, now);
        self.poll(node);
        result
    }

    fn set_timer(&mut self, node: Node, delay: Millis, timer: Timer) {
        self.agenda.plan(delay, Event::Timer(node, timer));
    }

    fn pick(&mut self, range: RangeInclusive<u64>) -> u64 {
        range.start() + self.random.below(range.end() - range.start() + 1)
    }
}

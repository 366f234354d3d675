//! What can be done to the machines and to the network between them.

use std::net::IpAddr;

use slotwise_cluster::{Cluster, Config, Millis, Random, nodes_conf};

use super::{Sim, Timer};
use crate::Node;
use crate::data::Data;
use crate::machine::Process;
use crate::network::{Packet, Socket};

impl Sim {
    /// `kill -9`: its connections close, and its port refuses new ones.
    pub fn kill(&mut self, node: Node) {
        for socket in self.end_process(node) {
            self.transmit(socket.peer(), Packet::Close);
        }
    }

    /// Its peers hear nothing at all.
    pub fn power_off(&mut self, node: Node) {
        self.machines[node.0].data.lost_power |= self.handover(node).is_none();
        self.end_process(node);
        self.machines[node.0].powered = false;
    }

    fn end_process(&mut self, node: Node) -> Vec<Socket> {
        if self.is_running(node) {
            self.close_streams(node);
        }
        let Some(process) = self.machines[node.0].process.take() else { return Vec::new() };
        self.safety.tally.lost_saves += u64::from(!process.unsynced.is_empty());
        let unaccepted = process.inbox.iter().filter(|(_, packet)| matches!(packet, Packet::Open));
        process.sockets.values().copied().chain(unaccepted.map(|&(socket, _)| socket)).collect()
    }

    /// SIGTERM: it hands over if it can, and then exits.
    pub fn terminate(&mut self, node: Node) {
        self.machines[node.0].process.as_mut().expect("the node is running").leaving = true;
        self.drive(node, |cluster, _, now| cluster.hand_over(10_000, now));
    }

    /// SIGSTOP, and SIGCONT after `span`.
    pub fn stall(&mut self, node: Node, span: Millis) {
        let until = self.now() + span;
        if let Some(process) = &mut self.machines[node.0].process {
            process.stalled_until = process.stalled_until.max(until);
        }
    }

    /// Kills it if it runs, and starts it from its files.
    pub fn restart(&mut self, node: Node) {
        self.kill(node);
        let saved = self.machines[node.0].disk.as_deref().map(nodes_conf::parse).transpose();
        let saved = saved.unwrap_or_else(|error| self.fail(&format!("nodes.conf: {error}")));
        let random = Random::from_seed(self.random.word());
        let machine = &mut self.machines[node.0];
        let now = machine.clock(self.agenda.now());
        machine.config.disabled = self.conditions.disabled.or(machine.config.disabled);
        let cluster = Cluster::new(machine.config.clone(), saved, random, now);
        machine.process = Some(Process::new(cluster));
        let files = machine.data.restart();
        (machine.powered, machine.handover) = (true, None);
        machine.run += 1;
        self.set_timer(node, 0, Timer::Replicate { repeat: true });
        self.drive(node, |cluster, data, now| {
            cluster.report(data.status(), now);
            cluster.loaded(files, now);
        });
    }

    /// It keeps `nodes.conf`, and so its id and its slots.
    pub fn restart_without_data(&mut self, node: Node) {
        self.kill(node);
        self.machines[node.0].data = Data::default();
        self.restart(node);
    }

    /// It comes back as a stranger.
    pub fn restart_blank(&mut self, node: Node) {
        self.kill(node);
        self.machines[node.0].disk = None;
        self.restart_without_data(node);
    }

    /// Gives a stopped machine another address, which its hostname follows. Whichever machine had
    /// that address must be stopped too, and gets a new one.
    pub fn set_address(&mut self, node: Node, ip: IpAddr) {
        assert!(!self.is_running(node), "a running node cannot change its address");
        if let Some(&holder) = self.directory.get(&ip.to_string()).filter(|&&other| other != node) {
            let unused = self.unused_address();
            self.set_address(holder, unused);
        }
        let old = std::mem::replace(&mut self.machines[node.0].ip, ip);
        self.directory.remove(&old.to_string());
        self.directory.insert(ip.to_string(), node);
    }

    pub fn reconfigure(&mut self, node: Node, change: impl FnOnce(&mut Config)) {
        change(&mut self.machines[node.0].config);
        let config = self.machines[node.0].config.clone();
        self.directory.insert(config.hostname.clone(), node);
        if self.is_running(node) {
            self.drive(node, |cluster, _, _| cluster.reconfigure(config));
        }
    }

    /// From now on it looks to its peers like an earlier release.
    pub fn pose_as_older(&mut self, node: Node) {
        self.machines[node.0].poses_as_older = true;
    }

    /// Nothing passes from one to the other. The way back stays open.
    pub fn cut(&mut self, from: Node, to: Node) {
        self.network.cut(from, to);
    }

    /// Nothing passes between these nodes and the rest.
    pub fn isolate(&mut self, side: &[Node]) {
        for outside in self.nodes().filter(|node| !side.contains(node)) {
            for &inside in side {
                self.cut(inside, outside);
                self.cut(outside, inside);
            }
        }
    }

    /// Ends every cut.
    pub fn heal(&mut self) {
        for (socket, packets) in self.network.heal() {
            packets.into_iter().for_each(|packet| self.arrive(socket, packet));
        }
    }

    /// Resets the connection that `from` made to `to`, losing whatever is on its way.
    pub fn reset_link(&mut self, from: Node, to: Node) {
        if let Some(socket) = self.socket_between(from, to) {
            for end in [socket, socket.peer()] {
                self.arrive(end, Packet::Close);
            }
        }
    }

    /// The connection that `from` made to `to` loses all that `from` sends, and reports nothing.
    pub fn black_hole_link(&mut self, from: Node, to: Node) {
        if let Some(socket) = self.socket_between(from, to) {
            self.network.swallow(socket.peer());
        }
    }

    fn socket_between(&self, from: Node, to: Node) -> Option<Socket> {
        let (process, id) = (self.machines[from.0].process.as_ref()?, self.id(to));
        let mut links = process.cluster.links();
        let (link, _) = links.find(|(_, link)| link.is_outbound() && link.member == Some(id))?;
        process.sockets.get(&link).copied()
    }
}

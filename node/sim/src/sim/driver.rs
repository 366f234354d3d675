//! Does for a simulated node what the bus and the data side do for a real one.

use slotwise_cluster::wire::Body;
use slotwise_cluster::{Action, Closure, Effect, LinkId, Output};

use super::{DISK_SYNC, Event, FULL_SYNC, LATENCY, Sim, Timer};
use crate::Node;
use crate::machine::{Machine, clock};
use crate::network::{Packet, Socket};

const REPLICATION_RETRY: u64 = 100;

impl Sim {
    pub(super) fn transmit(&mut self, to: Socket, packet: Packet) {
        let latency = self.pick(LATENCY);
        let delay = self.network.delay(to, self.agenda.now(), latency);
        self.agenda.plan(delay, Event::Arrival(to, packet));
    }

    /// The kernel's part: it answers for the process, even while that waits for its disk.
    pub(super) fn arrive(&mut self, socket: Socket, packet: Packet) {
        let node = self.network.node(socket);
        let Some(process) = &mut self.machines[node.0].process else { return };
        let opening = matches!(packet, Packet::Open);
        process.inbox.push_back((socket, packet));
        if opening {
            self.transmit(socket.peer(), Packet::Opened);
        }
        self.work(node);
    }

    pub(super) fn ring(&mut self, node: Node, timer: Timer) {
        let now = self.now();
        let machine = &mut self.machines[node.0];
        let Some(process) = &mut machine.process else { return };
        match timer {
            Timer::Poll if process.alarm.take_if(|alarm| *alarm <= now).is_some() => {
                self.work(node)
            }
            Timer::Poll => {}
            Timer::Synced => self.finish_sync(node),
            Timer::Replicate { repeat } => {
                if repeat {
                    self.set_timer(node, REPLICATION_RETRY, timer);
                }
                self.notice_lost_replicas(node);
                self.replicate(node);
            }
        }
    }

    /// Handles all that has arrived as one batch, unless the process cannot run.
    fn work(&mut self, node: Node) {
        while let Some(process) =
            self.machines[node.0].process.as_mut().filter(|p| p.unsynced.is_empty())
        {
            match process.inbox.pop_front() {
                Some((socket, packet)) => self.handle(node, socket, packet),
                None => return self.poll(node),
            }
        }
    }

    fn handle(&mut self, node: Node, socket: Socket, packet: Packet) {
        let peer = self.machines[self.network.node(socket.peer()).0].ip;
        let machine = &mut self.machines[node.0];
        let now = clock(self.agenda.now());
        let process = machine.process.as_mut().expect("only a process has an inbox");
        match (process.links.get(&socket).copied(), packet) {
            (_, Packet::Open) => {
                let link = process.cluster.accepted(peer, machine.ip, now);
                process.bind(link, socket);
            }
            (None, Packet::Data(_) | Packet::Opened) => self.transmit(socket.peer(), Packet::Close),
            (None, _) => {}
            (Some(link), Packet::Opened) => process.cluster.connected(link, peer, now),
            (Some(link), Packet::Data(message)) => {
                let candidate = message.body == Body::Vote && !process.cluster.view().is_voter();
                process.cluster.receive(link, *message, now);
                self.tally.elections += u64::from(candidate && process.cluster.view().is_voter());
            }
            (Some(link), Packet::Close) => {
                process.unbind(link);
                process.cluster.closed(link, Closure::Lost, now);
            }
        }
    }

    pub(super) fn poll(&mut self, node: Node) {
        let now = self.now();
        let machine = &mut self.machines[node.0];
        let clock = clock(now);
        let Some(process) = &mut machine.process else { return };
        process.cluster.feel_pulse(now);
        let output = process.cluster.poll(clock);
        let delay = process.cluster.next_poll().since(clock);
        let idle = process.unsynced.is_empty();
        if process.alarm.is_none_or(|alarm| alarm > now + delay) {
            process.alarm = Some(now + delay);
            self.set_timer(node, delay, Timer::Poll);
        }
        if idle && output.save.is_none() {
            return self.carry_out(node, output);
        }
        self.machines[node.0].process.as_mut().expect("it is running").unsynced.push_back(output);
        if idle {
            self.start_sync(node);
        }
    }

    fn start_sync(&mut self, node: Node) {
        let delay = self.pick(DISK_SYNC);
        self.set_timer(node, delay, Timer::Synced);
    }

    fn finish_sync(&mut self, node: Node) {
        let process = self.machines[node.0].process.as_mut().expect("it is running");
        for output in std::mem::take(&mut process.unsynced) {
            self.carry_out(node, output);
        }
        self.work(node);
    }

    fn carry_out(&mut self, node: Node, output: Output) {
        self.act(node, output.actions);
        let now = self.now();
        for effect in &output.effects {
            if matches!(effect, Effect::Follow { .. } | Effect::Lead(_)) {
                self.close_streams(node);
            }
            let machine = &mut self.machines[node.0];
            let clock = clock(now);
            let Some(process) = &mut machine.process else { return };
            machine.data.apply(effect);
            process.cluster.report(machine.data.status(), clock);
            process.alarm = Some(now);
            if let Effect::Follow { .. } = effect {
                self.set_timer(node, 1, Timer::Replicate { repeat: false });
            }
            self.set_timer(node, 0, Timer::Poll);
        }
        if let Some(lease) = output.lease {
            self.machines[node.0].data.lease = lease;
        }
    }

    fn act(&mut self, node: Node, actions: Vec<Action>) {
        for action in actions {
            let Some(process) = &mut self.machines[node.0].process else { return };
            match action {
                Action::Connect { link, host, .. } => self.dial(node, link, &host),
                Action::Close(link) => {
                    if let Some(socket) = process.unbind(link) {
                        self.transmit(socket.peer(), Packet::Close);
                    }
                }
                Action::Send { link, message } => {
                    let Some(to) = process.sockets.get(&link).map(|socket| socket.peer()) else {
                        continue;
                    };
                    self.tally.messages += 1;
                    self.transmit(to, Packet::Data(message));
                }
            }
        }
    }

    /// Dialling an address that nobody has gets no answer at all.
    fn dial(&mut self, node: Node, link: LinkId, host: &str) {
        if let Some(&target) = self.directory.get(host) {
            let socket = self.network.connect(node, target);
            self.machines[node.0].process.as_mut().expect("it is running").bind(link, socket);
            self.transmit(socket.peer(), Packet::Open);
        }
    }

    fn replicate(&mut self, node: Node) {
        let Some(upstream) = self.machines[node.0].data.upstream else { return };
        let source = self.directory.get(upstream.host.as_str()).copied().filter(|&source| {
            let willing = self.machines[source.0].process.is_some()
                && self.cluster(source).may_feed_replicas();
            let upstream_of_source = self.machines[source.0].data.upstream;
            willing && upstream_of_source.is_none() && self.id(source) == upstream.id
        });
        let mut data = std::mem::take(&mut self.machines[node.0].data);
        let before = data.status();
        match source {
            Some(source)
                if data.linked && !self.machines[source.0].data.attached.contains(&node) =>
            {
                data.unlink();
                self.stream_to(node);
            }
            Some(source) => {
                let sync_time = self.pick(FULL_SYNC);
                data.pull(&self.machines[source.0].data, self.now(), sync_time);
            }
            None => data.unlink(),
        }
        let after = data.status();
        self.machines[node.0].data = data;
        if let Some(source) = source.filter(|_| after.link_up && !before.link_up) {
            self.machines[source.0].data.attach(node);
            self.report(source);
        }
        if after != before {
            self.report(node);
        }
    }

    /// A primary learns that a link has ended only if the replica's host can tell it.
    fn notice_lost_replicas(&mut self, primary: Node) {
        let id = self.id(primary);
        for replica in self.machines[primary.0].data.attached.clone() {
            let Machine { data, process, .. } = &self.machines[replica.0];
            let reads = data.linked && data.upstream.is_some_and(|it| it.id == id);
            if !reads && process.is_some() {
                self.machines[primary.0].data.detach(replica);
                self.report(primary);
            }
        }
    }

    /// Lets both its replicas and its primary see, after the network's delay, that its links end.
    pub(super) fn close_streams(&mut self, node: Node) {
        self.stream_from(node);
        for primary in self.nodes() {
            if self.machines[primary.0].data.attached.contains(&node) {
                self.stream_to(primary);
            }
        }
    }
}

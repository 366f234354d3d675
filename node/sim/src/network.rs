//! TCP as the bus sees it: each connection keeps its order, and a partition delays but never drops.

use std::collections::{BTreeMap, BTreeSet};

use slotwise_cluster::Millis;
use slotwise_cluster::wire::Message;

use crate::Node;

/// One end of a connection. The two ends differ in the lowest bit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Socket(usize);

impl Socket {
    pub fn peer(self) -> Socket {
        Socket(self.0 ^ 1)
    }
}

pub(crate) enum Packet {
    Open,
    Opened,
    Refused,
    Data(Box<Message>),
    Close,
}

struct End {
    node: Node,
    /// When the last packet for this end arrives. No later one may come before it.
    last_arrival: Millis,
    /// Nothing reaches this end any more, and nobody is told.
    black_hole: bool,
}

#[derive(Default)]
pub(crate) struct Network {
    ends: Vec<End>,
    /// Pairs of sender and receiver between which nothing passes.
    cuts: BTreeSet<(Node, Node)>,
    held: BTreeMap<Socket, Vec<Packet>>,
}

impl Network {
    /// Returns the caller's end.
    pub fn connect(&mut self, from: Node, to: Node) -> Socket {
        self.ends.extend([from, to].map(|node| End { node, last_arrival: 0, black_hole: false }));
        Socket(self.ends.len() - 2)
    }

    pub fn node(&self, socket: Socket) -> Node {
        self.ends[socket.0].node
    }

    /// How long a packet takes that is sent now, given the latency that it would have alone.
    pub fn delay(&mut self, to: Socket, now: Millis, latency: Millis) -> Millis {
        let last = &mut self.ends[to.0].last_arrival;
        *last = (*last).max(now + latency);
        *last - now
    }

    /// Returns the packet if it gets through.
    pub fn admit(&mut self, to: Socket, packet: Packet) -> Option<Packet> {
        if self.ends[to.0].black_hole {
            return None;
        }
        if self.is_cut(self.node(to.peer()), self.node(to)) {
            self.held.entry(to).or_default().push(packet);
            return None;
        }
        Some(packet)
    }

    pub fn is_cut(&self, from: Node, to: Node) -> bool {
        self.cuts.contains(&(from, to))
    }

    pub fn cut(&mut self, from: Node, to: Node) {
        self.cuts.insert((from, to));
    }

    pub fn swallow(&mut self, to: Socket) {
        self.ends[to.0].black_hole = true;
    }

    /// Returns what was held up, for delivery before anything else.
    pub fn heal(&mut self) -> BTreeMap<Socket, Vec<Packet>> {
        self.cuts.clear();
        std::mem::take(&mut self.held)
    }
}

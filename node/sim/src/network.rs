//! TCP as the bus sees it: each connection keeps its order.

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
    Data(Box<Message>),
    Close,
}

struct End {
    node: Node,
    /// When the last packet for this end arrives. No later one may come before it.
    last_arrival: Millis,
}

#[derive(Default)]
pub(crate) struct Network {
    ends: Vec<End>,
}

impl Network {
    /// Returns the caller's end.
    pub fn connect(&mut self, from: Node, to: Node) -> Socket {
        self.ends.extend([from, to].map(|node| End { node, last_arrival: 0 }));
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
}

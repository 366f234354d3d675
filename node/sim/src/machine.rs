//! One simulated machine: its data and the process that runs the protocol.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::IpAddr;

use slotwise_cluster::{Cluster, LinkId, Millis, NodeId, Output, Time};

use crate::data::Data;
use crate::network::{Packet, Socket};

/// Any date will do.
const START: u64 = 1_700_000_000_000;

/// Names a machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(pub(crate) usize);

pub(crate) struct Machine {
    pub ip: IpAddr,
    pub id: NodeId,
    pub data: Data,
    /// There is none once the power is cut.
    pub process: Option<Process>,
}

pub(crate) struct Process {
    pub cluster: Cluster,
    pub sockets: BTreeMap<LinkId, Socket>,
    pub links: HashMap<Socket, LinkId>,
    /// What has arrived while the process was waiting for its disk.
    pub inbox: VecDeque<(Socket, Packet)>,
    /// Outputs that wait for the save in the first of them.
    pub unsynced: VecDeque<Output>,
    pub alarm: Option<Millis>,
}

pub(crate) fn clock(now: Millis) -> Time {
    Time(START + now)
}

impl Process {
    pub fn new(cluster: Cluster) -> Process {
        Process {
            cluster,
            sockets: BTreeMap::new(),
            links: HashMap::new(),
            inbox: VecDeque::new(),
            unsynced: VecDeque::new(),
            alarm: None,
        }
    }

    pub fn bind(&mut self, link: LinkId, socket: Socket) {
        self.sockets.insert(link, socket);
        self.links.insert(socket, link);
    }

    pub fn unbind(&mut self, link: LinkId) -> Option<Socket> {
        let socket = self.sockets.remove(&link)?;
        self.links.remove(&socket);
        Some(socket)
    }
}

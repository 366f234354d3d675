//! One simulated machine: its disk, its data, and the process that runs the protocol.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::IpAddr;

use slotwise_cluster::{Cluster, Config, HandoverOutcome, LinkId, Millis, Output, Time};

use crate::data::Data;
use crate::network::{Packet, Socket};

/// Any date will do, as long as skew cannot take it below zero.
const START: u64 = 1_700_000_000_000;

/// Names a machine, whatever its address and whichever node id it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Node(pub(crate) usize);

pub(crate) struct Machine {
    pub config: Config,
    pub ip: IpAddr,
    /// How far its clock is ahead.
    pub skew: Millis,
    /// Without power it does not even refuse connections.
    pub powered: bool,
    /// `nodes.conf` as of the last sync that finished.
    pub disk: Option<String>,
    pub data: Data,
    pub process: Option<Process>,
    /// Counts starts, so that a timer of an earlier process is ignored.
    pub run: u32,
    /// It names no terms, and votes for no primary, as an earlier release would.
    pub poses_as_older: bool,
    pub handover: Option<HandoverOutcome>,
}

pub(crate) struct Process {
    pub cluster: Cluster,
    pub sockets: BTreeMap<LinkId, Socket>,
    pub links: HashMap<Socket, LinkId>,
    /// What has arrived while the process was stalled or waiting for its disk.
    pub inbox: VecDeque<(Socket, Packet)>,
    /// Outputs that wait for the save in the first of them.
    pub unsynced: VecDeque<Output>,
    pub stalled_until: Millis,
    pub alarm: Option<Millis>,
    pub leaving: bool,
}

impl Machine {
    pub fn clock(&self, now: Millis) -> Time {
        Time(START + self.skew + now)
    }
}

impl Process {
    pub fn new(cluster: Cluster) -> Process {
        Process {
            cluster,
            sockets: BTreeMap::new(),
            links: HashMap::new(),
            inbox: VecDeque::new(),
            unsynced: VecDeque::new(),
            stalled_until: 0,
            alarm: None,
            leaving: false,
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

    pub fn is_busy(&self, now: Millis) -> bool {
        now < self.stalled_until || !self.unsynced.is_empty()
    }
}

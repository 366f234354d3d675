//! What one node knows about another.

use std::fmt;
use std::net::IpAddr;

use crate::lease::Vouching;
use crate::wire::{Dialect, Mark};
use crate::{EndpointType, Epoch, LinkId, NodeId, Position, ShardId, Term, Time};

/// An IP address as text, or whatever short name a node announces in its place. May be empty.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Host([u8; Host::FIELD]);

impl Host {
    /// The width on the wire, with the closing zero.
    pub const FIELD: usize = 46;
    pub const UNKNOWN: Host = Host([0; Host::FIELD]);

    pub fn parse(text: impl AsRef<[u8]>) -> Option<Host> {
        let text = text.as_ref();
        let mut host = Host::UNKNOWN;
        host.0[..Host::FIELD - 1].get_mut(..text.len())?.copy_from_slice(text);
        is_plain(text).then_some(host)
    }

    pub fn is_known(&self) -> bool {
        self.0[0] != 0
    }

    pub fn as_str(&self) -> &str {
        let text = self.0.split(|&byte| byte == 0).next().unwrap_or_default();
        str::from_utf8(text).expect("hosts are ASCII")
    }

    pub(crate) fn field(&self) -> &[u8; Host::FIELD] {
        &self.0
    }
}

/// Whether a name can stand in a line of `nodes.conf` without changing how the line is split.
pub(crate) fn is_plain(name: &[u8]) -> bool {
    name.iter().all(|byte| byte.is_ascii_graphic() && !b",=@\"'\\".contains(byte))
}

impl From<IpAddr> for Host {
    fn from(ip: IpAddr) -> Host {
        Host::parse(ip.to_canonical().to_string()).expect("every IP address fits")
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl fmt::Debug for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_str().fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address {
    pub host: Host,
    /// The client port of the same kind as the bus, TLS or plain.
    pub port: u16,
    pub bus_port: u16,
    /// The client port of the other kind, TLS or plain, or zero.
    pub secondary_port: u16,
}

impl Address {
    /// How far above the client port the bus listens by default.
    pub const BUS_OFFSET: u16 = 10_000;

    pub fn new(host: Host, port: u16, bus_port: u16) -> Address {
        Address { host, port, bus_port, secondary_port: 0 }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}@{}", self.host, self.port, self.bus_port)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Primary,
    /// Gossip says that a node is a replica, but not of whom.
    Replica(Option<NodeId>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Up,
    /// PFAIL: this node cannot reach it.
    Suspected,
    /// FAIL: nor can a majority of the primaries.
    Failed {
        since: Time,
    },
}

#[derive(Clone, Debug)]
pub struct Member {
    pub id: NodeId,
    pub address: Address,
    pub hostname: String,
    pub human_name: String,
    pub role: Role,
    /// Counts for primaries only: see [`View::shard_of`](crate::View::shard_of).
    pub(crate) shard: ShardId,
    pub config_epoch: Epoch,
    /// As a primary, the latest term that it is known to have led.
    pub term: Term,
    pub health: Health,
    pub no_failover: bool,
    pub offset: u64,
    /// When a MEET began, while the member still goes by a temporary id.
    pub handshake: Option<Time>,
    /// Only a primary that once had replicas attracts another.
    pub(crate) had_replicas: bool,
    /// Which voters suspect it, and when each last said so.
    pub(crate) reports: Vec<(NodeId, Time)>,
    pub(crate) contact: Contact,
}

/// The state of our conversation with a member. None of it survives a restart.
#[derive(Clone, Debug, Default)]
pub(crate) struct Contact {
    pub outbound: Option<LinkId>,
    pub inbound: Option<LinkId>,
    /// Since when we have been waiting for a pong.
    pub ping_sent: Option<Time>,
    /// The last pong that it gave to us or, going by gossip, to anyone.
    pub pong_received: Time,
    /// The last packet of any kind from the member itself.
    pub heard: Time,
    /// Connections tried since the last pong.
    pub dials: u32,
    pub last_lookup: Time,
    /// Its links closed and its port refuses connections.
    pub gone: bool,
    /// It missed an introduction, so the next ping names every member.
    pub owed_roster: bool,
    pub dialect: Dialect,
    /// As of its last packet, so it goes when a stock server takes the member's place.
    pub mark: Option<Mark>,
    /// Whose replica that packet said it is. Only a heartbeat changes its role in the view.
    pub follows: Option<NodeId>,
    /// It has stepped down, and has not been seen to follow the stream since.
    pub is_deposed: bool,
    pub vouching: Vouching,
}

impl Member {
    pub(crate) fn new(id: NodeId, address: Address) -> Member {
        Member {
            id,
            address,
            hostname: String::new(),
            human_name: String::new(),
            role: Role::Primary,
            // Redis 7.0 names no shards. This stand-in is the same in every view.
            shard: ShardId(id),
            config_epoch: Epoch(0),
            term: Term::NONE,
            health: Health::Up,
            no_failover: false,
            offset: 0,
            handshake: None,
            had_replicas: false,
            reports: Vec::new(),
            contact: Contact::default(),
        }
    }

    pub fn is_primary(&self) -> bool {
        self.role == Role::Primary
    }

    pub fn primary(&self) -> Option<NodeId> {
        if let Role::Replica(primary) = self.role { primary } else { None }
    }

    pub fn is_up(&self) -> bool {
        self.health == Health::Up
    }

    pub fn is_failed(&self) -> bool {
        matches!(self.health, Health::Failed { .. })
    }

    /// Whether it has shown itself to be a Slotwise node.
    pub fn is_slotwise(&self) -> bool {
        self.contact.mark.is_some()
    }

    /// Whether it is a Slotwise node that names its term, and knows the open slots of its primary.
    pub fn knows_terms(&self) -> bool {
        self.position().is_some()
    }

    /// As a replica, where its copy ends, if it says so.
    pub(crate) fn position(&self) -> Option<Position> {
        Some(Position { term: self.contact.mark?.term?, offset: self.offset })
    }

    /// Whether, as a replica, it holds a whole copy of its shard's data.
    pub fn has_copy(&self) -> bool {
        self.contact.mark.map_or(self.offset > 0, |mark| mark.has_copy)
    }

    /// Whether, as a replica, it can be expected to stand if its primary fails.
    pub(crate) fn could_stand(&self) -> bool {
        // A stock server does not say when its first sync ends, so it has the benefit of the doubt.
        let willing = self.contact.mark.is_none_or(|mark| {
            mark.has_copy
                && !mark.leaving
                && !mark.stuck
                && (mark.is_current || mark.term.is_none())
        });
        self.is_up() && !self.no_failover && willing
    }

    /// The name that clients are given.
    pub fn endpoint(&self, kind: EndpointType) -> &str {
        match kind {
            EndpointType::Ip => self.address.host.as_str(),
            EndpointType::Hostname if self.hostname.is_empty() => "?",
            EndpointType::Hostname => &self.hostname,
            EndpointType::Unknown => "",
        }
    }
}

//! The connections to peers, as far as the protocol cares about them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use crate::{NodeId, Time};

/// Never reused, so a late event cannot be taken for one on a newer link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LinkId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// We ping on this link, and the peer answers.
    Outbound {
        by_hostname: bool,
    },
    Inbound {
        local: IpAddr,
    },
}

/// Why a link ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Closure {
    /// The peer's host said that nothing listens on the port.
    Refused,
    Lost,
}

#[derive(Clone, Copy, Debug)]
pub struct Link {
    pub direction: Direction,
    /// Unknown on an inbound link until a member speaks on it.
    pub member: Option<NodeId>,
    /// Unknown on an outbound link until it connects.
    pub peer: Option<IpAddr>,
    pub created: Time,
    /// The last packet on this link, or else its creation.
    pub active: Time,
}

impl Link {
    pub fn is_outbound(&self) -> bool {
        matches!(self.direction, Direction::Outbound { .. })
    }
}

#[derive(Debug, Default)]
pub(crate) struct Links {
    opened: u64,
    table: BTreeMap<LinkId, Link>,
}

impl Links {
    pub fn open(&mut self, link: Link) -> LinkId {
        self.opened += 1;
        self.table.insert(LinkId(self.opened), link);
        LinkId(self.opened)
    }

    pub fn get(&self, id: LinkId) -> Option<&Link> {
        self.table.get(&id)
    }

    pub fn get_mut(&mut self, id: LinkId) -> Option<&mut Link> {
        self.table.get_mut(&id)
    }

    pub fn remove(&mut self, id: LinkId) -> Option<Link> {
        self.table.remove(&id)
    }

    pub fn iter(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.table.iter().map(|(&id, link)| (id, link))
    }
}

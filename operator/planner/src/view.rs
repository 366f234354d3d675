//! One node's view of the cluster, as CLUSTER NODES gives it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use slotwise_slot::{Slot, SlotSet};

/// A node's id on the bus. It lives with the node's data, so a member that loses one loses both.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(String);

impl From<&str> for NodeId {
    fn from(text: &str) -> NodeId {
        NodeId(text.into())
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Peer {
    pub id: NodeId,
    pub address: Option<SocketAddr>,
    pub hostname: String,
    /// The node that it replicates.
    pub primary: Option<NodeId>,
    pub config_epoch: u64,
    /// Whether it is flagged as failed, suspected of it, or without an address.
    pub is_unreachable: bool,
    /// Ranges, because a bitmap for each peer in each view would add up.
    pub(crate) ranges: Vec<(Slot, Slot)>,
}

impl Peer {
    pub fn has_slots(&self) -> bool {
        !self.ranges.is_empty()
    }

    pub fn owns(&self, slot: Slot) -> bool {
        self.ranges.iter().any(|&(first, last)| (first..=last).contains(&slot))
    }

    pub fn slots(&self) -> SlotSet {
        SlotSet::from_ranges(&self.ranges)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct View {
    /// In order of id.
    nodes: Vec<Peer>,
    /// An index into those.
    myself: usize,
    handshakes: Vec<SocketAddr>,
    migrating: BTreeMap<Slot, NodeId>,
    importing: BTreeSet<Slot>,
}

impl View {
    pub fn myself(&self) -> &Peer {
        &self.nodes[self.myself]
    }

    pub fn get(&self, id: &NodeId) -> Option<&Peer> {
        position(&self.nodes, id).map(|index| &self.nodes[index])
    }

    /// Like `get`, for ids that come in rising order. It reads the view once for all of them.
    pub(crate) fn cursor<'a>(&'a self) -> impl FnMut(&NodeId) -> Option<&'a Peer> {
        let mut rest = self.nodes.iter().peekable();
        move |id| {
            while rest.next_if(|peer| peer.id < *id).is_some() {}
            rest.peek().copied().filter(|peer| peer.id == *id)
        }
    }

    /// Every node that has finished its handshake, this one included, in order of id.
    pub fn nodes(&self) -> impl Iterator<Item = &Peer> {
        self.nodes.iter()
    }

    pub fn is_alone(&self) -> bool {
        self.nodes.len() == 1 && self.handshakes.is_empty()
    }

    pub fn is_meeting(&self, address: SocketAddr) -> bool {
        self.handshakes.contains(&address)
    }

    /// The slots that this primary is importing or migrating key by key, in rising order.
    pub fn open_slots(&self) -> impl Iterator<Item = Slot> {
        let all = self.migrating.keys().chain(&self.importing);
        all.copied().collect::<BTreeSet<_>>().into_iter()
    }

    pub fn migrating_to(&self, slot: Slot) -> Option<&NodeId> {
        self.migrating.get(&slot)
    }

    pub fn is_importing(&self, slot: Slot) -> bool {
        self.importing.contains(&slot)
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("its reply to CLUSTER NODES is malformed")]
pub struct MalformedView;

impl FromStr for View {
    type Err = MalformedView;

    fn from_str(text: &str) -> Result<View, MalformedView> {
        let mut lines: Vec<&str> = text.lines().filter(|line| !line.is_empty()).collect();
        // The peers' parts are then allocated in the order in which plans read them.
        lines.sort_unstable();
        let (mut myself, mut nodes, mut handshakes) =
            (None, Vec::with_capacity(lines.len()), Vec::new());
        let (mut migrating, mut importing) = (BTreeMap::new(), BTreeSet::new());
        for line in lines {
            let (peer, flags) = parse_line(line).ok_or(MalformedView)?;
            if flags.contains(&"handshake") {
                handshakes.extend(peer.address);
                continue;
            }
            if flags.contains(&"myself") {
                myself = Some(peer.id.clone());
            }
            // A replica may show those of its primary, which it only keeps for a failover.
            if flags.contains(&"myself") && !flags.contains(&"slave") {
                migrating.extend(open_slots(line, "->-").map(|(slot, node)| (slot, node.into())));
                importing.extend(open_slots(line, "-<-").map(|(slot, _)| slot));
            }
            nodes.push(peer);
        }
        nodes.sort_by(|one, other| one.id.cmp(&other.id));
        nodes.dedup_by(|one, other| one.id == other.id);
        let myself = myself.and_then(|id| position(&nodes, &id)).ok_or(MalformedView)?;
        Ok(View { nodes, myself, handshakes, migrating, importing })
    }
}

fn position(nodes: &[Peer], id: &NodeId) -> Option<usize> {
    nodes.binary_search_by(|peer| peer.id.cmp(id)).ok()
}

fn parse_line(line: &str) -> Option<(Peer, Vec<&str>)> {
    let words: Vec<&str> = line.split_ascii_whitespace().collect();
    let [id, endpoint, flags, primary, _ping, _pong, epoch, _link, slots @ ..] = &words[..] else {
        return None;
    };
    let (address, rest) = endpoint.split_once('@')?;
    let (ip, port) = address.rsplit_once(':')?;
    let flags: Vec<&str> = flags.split(',').collect();
    let closed_slots = slots.iter().filter(|word| !word.starts_with('['));
    let peer = Peer {
        id: NodeId((*id).into()),
        address: ip.parse().ok().zip(port.parse().ok()).map(|(ip, port)| SocketAddr::new(ip, port)),
        hostname: rest.split(',').nth(1).unwrap_or_default().into(),
        primary: (*primary != "-").then(|| NodeId((*primary).into())),
        config_epoch: epoch.parse().ok()?,
        is_unreachable: flags.iter().any(|flag| matches!(*flag, "fail" | "fail?" | "noaddr")),
        ranges: closed_slots.map(|word| Slot::parse_range(word)).collect::<Option<_>>()?,
    };
    Some((peer, flags))
}

/// The marks such as `[12->-id]` that have this arrow.
fn open_slots<'a>(line: &'a str, arrow: &'a str) -> impl Iterator<Item = (Slot, &'a str)> {
    line.split_ascii_whitespace().filter_map(move |word| {
        let (slot, node) = word.strip_prefix('[')?.strip_suffix(']')?.split_once(arrow)?;
        Some((Slot::parse(slot)?, node))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_open_slots_of_a_replica_are_its_primarys() {
        let line = "b :0@0 myself,slave a 0 0 3 connected [12-<-c] [13->-c]";
        assert_eq!(line.parse::<View>().unwrap().open_slots().count(), 0);
    }

    #[test]
    fn every_form_of_line_is_understood() {
        let view: View =
            "a ::1:7000@17000,host,shard-id=x myself,master - 0 0 3 connected 0-9 11 [12-<-b]\n\
                          b :0@0 slave,noaddr a 0 0 3 disconnected\n\
                          c 10.0.0.1:6379@16379 handshake - 0 0 0 connected\n"
                .parse()
                .unwrap();
        let myself = view.myself();
        assert_eq!((myself.address, myself.hostname.as_str()), ("[::1]:7000".parse().ok(), "host"));
        assert_eq!(myself.slots().to_string(), "0-9 11");
        let other = view.nodes().last().unwrap();
        assert_eq!((other.address, other.primary.as_ref()), (None, Some(&myself.id)));
        assert!(other.is_unreachable && view.is_importing(Slot::new(12).unwrap()));
        assert!(view.is_meeting("10.0.0.1:6379".parse().unwrap()));
        assert_eq!("a :0@0 master - 0 0 0 connected".parse::<View>(), Err(MalformedView));
    }
}

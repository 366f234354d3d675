//! The names of nodes and shards, and the epochs that order their claims.

use std::cmp::Ordering;
use std::fmt;

use crate::Random;

/// Forty lower-case letters or digits that name a node for life.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct NodeId([u8; NodeId::LENGTH]);

impl NodeId {
    pub const LENGTH: usize = 40;

    pub fn parse(text: impl AsRef<[u8]>) -> Option<NodeId> {
        let bytes: [u8; Self::LENGTH] = text.as_ref().try_into().ok()?;
        let valid = |byte: &u8| byte.is_ascii_digit() || byte.is_ascii_lowercase();
        bytes.iter().all(valid).then_some(NodeId(bytes))
    }

    pub fn random(random: &mut Random) -> NodeId {
        NodeId(std::array::from_fn(|_| b"0123456789abcdef"[random.index(16)]))
    }

    pub fn as_bytes(&self) -> &[u8; Self::LENGTH] {
        &self.0
    }

    pub fn as_str(&self) -> &str {
        str::from_utf8(&self.0).expect("ids are ASCII")
    }
}

/// The order of the bytes, as in Redis. Nearly all ids differ in their first word.
impl Ord for NodeId {
    fn cmp(&self, other: &NodeId) -> Ordering {
        let head = |id: &NodeId| id.0.first_chunk().copied().map(u64::from_be_bytes);
        head(self).cmp(&head(other)).then_with(|| self.0.cmp(&other.0))
    }
}

impl PartialOrd for NodeId {
    fn partial_cmp(&self, other: &NodeId) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

/// Names a primary and its replicas, and outlives failovers among them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub NodeId);

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The cluster's logical clock. Of two claims to a slot, the one with the higher epoch wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    /// Saturates, because a peer can put any number in a packet.
    pub fn plus(self, steps: u64) -> Epoch {
        Epoch(self.0.saturating_add(steps))
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

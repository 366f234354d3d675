//! The messages of the cluster bus, and their bytes.

mod compact;
mod decode;
mod encode;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use slotwise_slot::SlotSet;

pub use compact::{Compactor, Expander};
pub use decode::{BadFrame, BadMessage, frame_length};

use crate::{Address, Epoch, Identity, NodeId, ShardId, Term};

pub const HEADER_LENGTH: usize = 2256;
const SIGNATURE: &[u8; 4] = b"RCmb";
const VERSION: u16 = 1;
const GOSSIP_LENGTH: usize = 104;

/// In the header's reserved bytes, this says that a [`Mark`] follows. As a module id, it names our
/// own messages. Stock servers ignore both.
const MAGIC: &[u8; 8] = b"slotwise";
/// Reserved bytes before our own, left for the stock servers to grow into.
const RESERVED_FRONT: usize = 4;
const TAKE_OVER: u8 = 1;
const UPDATE_WITH_TERM: u8 = 2;

const HOSTNAME: u16 = 0;
const HUMAN_NAME: u16 = 1;
const FORGOTTEN: u16 = 2;
const SHARD: u16 = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub header: Header,
    pub body: Body,
}

/// What every message says about its sender.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    pub sender: NodeId,
    pub address: Address,
    pub flags: NodeFlags,
    pub primary: Option<NodeId>,
    pub current_epoch: Epoch,
    /// A replica gives its primary's config epoch and slots.
    pub config_epoch: Epoch,
    pub slots: Arc<SlotSet>,
    pub offset: u64,
    pub cluster_down: bool,
    /// The sender holds its writes for a manual failover, so `offset` is final.
    pub paused: bool,
    /// The sender wants a vote although its primary is up.
    pub manual: bool,
    pub understands_extensions: bool,
    pub mark: Option<Mark>,
}

/// What a Slotwise node says about itself beyond the stock protocol.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mark {
    pub identity: Option<Identity>,
    /// As a replica, it holds a whole copy of its shard's data.
    pub has_copy: bool,
    /// As a replica, it still reads its primary's stream, so its offset may rise.
    pub linked: bool,
    /// It has not finished reading its files.
    pub loading: bool,
    /// It is shutting down.
    pub leaving: bool,
    /// It reads what a [`Compactor`] writes.
    pub reads_compact: bool,
    /// The term that it leads, or in which its copy ends. An earlier release names none, and sets
    /// none of the flags that follow.
    pub term: Option<Term>,
    /// As a replica, it has caught up with its primary since it started.
    pub is_current: bool,
    /// As a replica, it has no copy that it can place, but keys that may be its shard's.
    pub has_unplaced_keys: bool,
    /// Its data thread stands still.
    pub stuck: bool,
    /// In a pong: the sender does not vouch for the recipient.
    pub doubts: bool,
    /// That is because it has voted for a successor.
    pub outvoted: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    Ping(Heartbeat),
    Pong(Heartbeat),
    Meet(Heartbeat),
    Fail(NodeId),
    Publish(Publication),
    VoteRequest,
    Vote,
    Update(Claim),
    /// MFSTART: a replica asks its primary to pause for a manual failover.
    PauseRequest,
    /// Ours: a primary asks a replica to start a manual failover.
    TakeOver,
    /// A message of some module's.
    ForeignModule,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Heartbeat {
    pub gossip: Vec<Gossip>,
    pub extensions: Extensions,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gossip {
    pub id: NodeId,
    /// Unix seconds, or zero.
    pub ping_sent: u32,
    pub pong_received: u32,
    pub address: Address,
    pub flags: NodeFlags,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extensions {
    pub hostname: String,
    pub human_name: String,
    /// Banned ids, each with the seconds that its ban has left.
    pub forgotten: Vec<(NodeId, u64)>,
    pub shard: Option<ShardId>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publication {
    pub channel: Vec<u8>,
    pub message: Vec<u8>,
    pub sharded: bool,
}

/// That a primary owns these slots as of this epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub owner: NodeId,
    pub epoch: Epoch,
    pub term: Term,
    /// Whose term that is. With one, an UPDATE travels as a module message of ours. Without, it
    /// has no term.
    pub shard: Option<ShardId>,
    pub slots: Arc<SlotSet>,
}

/// Which extensions a peer has shown that it can take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Dialect {
    /// Redis 6.2 drops a ping that has any.
    #[default]
    Plain,
    /// Redis 7.0 logs a warning for any other.
    Hostname,
    Full,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeFlags(pub u16);

impl NodeFlags {
    pub const PRIMARY: NodeFlags = NodeFlags(1);
    pub const REPLICA: NodeFlags = NodeFlags(1 << 1);
    pub const SUSPECTED: NodeFlags = NodeFlags(1 << 2);
    pub const FAILED: NodeFlags = NodeFlags(1 << 3);
    pub const MYSELF: NodeFlags = NodeFlags(1 << 4);
    pub const HANDSHAKE: NodeFlags = NodeFlags(1 << 5);
    pub const NO_ADDRESS: NodeFlags = NodeFlags(1 << 6);
    pub const NO_FAILOVER: NodeFlags = NodeFlags(1 << 9);

    pub fn has(self, flag: NodeFlags) -> bool {
        self.0 & flag.0 != 0
    }

    pub fn with(self, flag: NodeFlags, set: bool) -> NodeFlags {
        if set { NodeFlags(self.0 | flag.0) } else { self }
    }
}

/// The type field, in the order of its numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Ping,
    Pong,
    Meet,
    Fail,
    Publish,
    VoteRequest,
    Vote,
    Update,
    PauseRequest,
    Module,
    PublishShard,
}

impl Kind {
    pub const ALL: [Kind; 11] = [
        Kind::Ping,
        Kind::Pong,
        Kind::Meet,
        Kind::Fail,
        Kind::Publish,
        Kind::VoteRequest,
        Kind::Vote,
        Kind::Update,
        Kind::PauseRequest,
        Kind::Module,
        Kind::PublishShard,
    ];

    /// As in CLUSTER INFO.
    pub fn name(self) -> &'static str {
        match self {
            Kind::Ping => "ping",
            Kind::Pong => "pong",
            Kind::Meet => "meet",
            Kind::Fail => "fail",
            Kind::Publish => "publish",
            Kind::VoteRequest => "auth-req",
            Kind::Vote => "auth-ack",
            Kind::Update => "update",
            Kind::PauseRequest => "mfstart",
            Kind::Module => "module",
            Kind::PublishShard => "publishshard",
        }
    }
}

impl Body {
    pub fn kind(&self) -> Kind {
        match self {
            Body::Ping(_) => Kind::Ping,
            Body::Pong(_) => Kind::Pong,
            Body::Meet(_) => Kind::Meet,
            Body::Fail(_) => Kind::Fail,
            Body::Publish(Publication { sharded: false, .. }) => Kind::Publish,
            Body::Publish(Publication { sharded: true, .. }) => Kind::PublishShard,
            Body::VoteRequest => Kind::VoteRequest,
            Body::Vote => Kind::Vote,
            Body::Update(claim) if claim.shard.is_some() => Kind::Module,
            Body::Update(_) => Kind::Update,
            Body::PauseRequest => Kind::PauseRequest,
            Body::TakeOver | Body::ForeignModule => Kind::Module,
        }
    }

    pub fn heartbeat(&self) -> Option<&Heartbeat> {
        match self {
            Body::Ping(heartbeat) | Body::Pong(heartbeat) | Body::Meet(heartbeat) => {
                Some(heartbeat)
            }
            _ => None,
        }
    }
}

impl Message {
    pub(crate) fn dialect(&self) -> Dialect {
        let names_shard = self.body.heartbeat().is_some_and(|beat| beat.extensions.shard.is_some());
        if self.header.mark.is_some() || names_shard {
            Dialect::Full
        } else if self.header.understands_extensions {
            Dialect::Hostname
        } else {
            Dialect::Plain
        }
    }
}

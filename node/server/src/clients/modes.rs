//! What a client may be in the middle of. The parts that act on these live above.

use slotwise_bus::NodeId;
use slotwise_commands::{Args, Block, Flags};
use slotwise_host::Instant;

use crate::table::Command;

/// What a replica has said about itself.
#[derive(Clone, Default)]
pub struct Handshake {
    pub ip: String,
    pub port: u16,
    pub takes_marks: bool,
    pub takes_new_ids: bool,
    pub interleaves: bool,
    pub snapshot_only: bool,
    pub acknowledges: bool,
    pub identity: String,
    /// Whether it is told of terms, and of whether this history includes its copy.
    pub knows_terms: bool,
    /// Whether it takes CLUSTER SETSLOT in the stream.
    pub mirrors_slots: bool,
    /// Its id in the cluster, if it has said.
    pub node: Option<NodeId>,
}

#[derive(Default)]
pub struct Transaction {
    pub commands: Vec<(&'static Command, Vec<Vec<u8>>)>,
    pub bytes: usize,
    /// Whether a command could not be queued.
    pub refused: bool,
    any_has: Flags,
    any_lacks: Flags,
}

impl Transaction {
    /// A demand of any command is a demand of all, and a permission needs every one.
    pub fn flags(&self) -> Flags {
        let permissions = Flags::LOADING | Flags::STALE;
        (self.any_has - permissions) | (permissions - self.any_lacks)
    }

    pub fn queue(&mut self, command: &'static Command, args: Args, flags: Flags) {
        self.any_has |= flags;
        self.any_lacks |= !flags;
        self.bytes +=
            args.iter().map(|argument| argument.len() + size_of::<Vec<u8>>()).sum::<usize>();
        self.commands.push((command, args.iter().map(|argument| argument.to_vec()).collect()));
    }
}

#[derive(Default)]
pub struct TrackingMode {
    /// The id of the connection that gets the invalidations, or 0 for this one.
    pub redirect: u64,
    pub broken: bool,
    pub broadcast: bool,
    /// True for OPTIN and false for OPTOUT.
    pub opt_in: Option<bool>,
    pub no_loop: bool,
    pub prefixes: Vec<Vec<u8>>,
    /// Whether CLIENT CACHING has made an exception of the next command.
    pub excepted: bool,
}

pub struct Wait {
    pub awaited: Awaited,
    pub deadline: Option<Instant>,
}

pub enum Awaited {
    Keys { block: Box<Block>, command: &'static Command, args: Vec<Vec<u8>>, turn: u64 },
    Acks(AckWait),
    Task,
}

pub struct AckWait {
    pub offset: u64,
    pub aof_position: u64,
    pub replicas: i64,
    /// For WAITAOF: whether this node's own AOF must have synced.
    pub local: Option<bool>,
}

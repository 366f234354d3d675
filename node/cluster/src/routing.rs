//! Decides whether this node serves a command, or where the client must go instead.

use std::collections::BTreeMap;
use std::sync::Arc;

use slotwise_slot::{Slot, SlotSet};

use crate::context::Context;
use crate::{NodeId, Primary, ShardId, SlotMap};

/// An unchanging snapshot of all that the data side needs to know about the cluster.
#[derive(Debug)]
pub struct Routing {
    /// The slots that need no further thought.
    served: SlotSet,
    myself: NodeId,
    shard: ShardId,
    is_primary: bool,
    primary: Option<Primary>,
    is_ok: bool,
    withholding: bool,
    reads_when_down: bool,
    shard_pubsub_when_down: bool,
    slots: SlotMap,
    /// `host:port`, for each node that a client may be sent to: plain, and with TLS.
    endpoints: BTreeMap<NodeId, [Arc<str>; 2]>,
    migrating: BTreeMap<Slot, NodeId>,
    importing: SlotSet,
}

/// What a command, or a whole transaction or script, wants of its slot.
#[derive(Clone, Copy, Debug, Default)]
pub struct Access {
    pub write: bool,
    /// The client has sent READONLY.
    pub readonly: bool,
    /// The client has just sent ASKING, or the command implies it.
    pub asking: bool,
    /// The command is MIGRATE.
    pub migrate: bool,
    /// The "keys" are shard channels.
    pub shard_pubsub: bool,
    /// The client uses TLS, and so is sent to TLS ports.
    pub tls: bool,
}

/// How many of a command's distinct keys exist here.
#[derive(Clone, Copy, Debug, Default)]
pub struct KeyCounts {
    pub present: usize,
    pub missing: usize,
}

/// Why a command is not served here. Displays as the error that the client gets.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Redirect {
    #[error("MOVED {0} {1}")]
    Moved(Slot, Arc<str>),
    #[error("ASK {0} {1}")]
    Ask(Slot, Arc<str>),
    #[error("TRYAGAIN Multiple keys request during rehashing of slot")]
    TryAgain,
    #[error("CROSSSLOT Keys in request don't hash to the same slot")]
    CrossSlot,
    #[error("CLUSTERDOWN Hash slot not served")]
    Unowned,
    #[error("CLUSTERDOWN The cluster is down")]
    Down,
    #[error("CLUSTERDOWN The cluster is down and only accepts read commands")]
    DownForWrites,
}

impl Routing {
    pub(crate) fn new(cx: &Context, primary: Option<Primary>) -> Routing {
        let (view, withholding) = (&cx.view, cx.stance.withholding);
        // A replica only keeps its primary's open slots for the day that it takes over.
        let none = BTreeMap::new();
        let (migrating, importing) = if view.myself().is_primary() {
            (&view.migrating, &view.importing)
        } else {
            (&none, &none)
        };
        let open: SlotSet = migrating.keys().chain(importing.keys()).copied().collect();
        let stable = view.slots.of(view.my_id()).difference(&open);
        let endpoint = |id| {
            let name = view[id].endpoint(cx.config.endpoint_type);
            (id, [false, true].map(|tls| format!("{name}:{}", view.port(&view[id], tls)).into()))
        };
        let targets = view.slots.owners().chain(migrating.values().copied());
        Routing {
            served: if cx.stance.cluster_ok { stable } else { SlotSet::new() },
            myself: view.my_id(),
            shard: view.shard_of(view.myself()),
            is_primary: view.myself().is_primary(),
            primary,
            is_ok: cx.stance.cluster_ok,
            withholding,
            reads_when_down: cx.config.allow_reads_when_down && !withholding,
            shard_pubsub_when_down: cx.config.allow_shard_pubsub_when_down,
            slots: view.slots.clone(),
            endpoints: targets.map(endpoint).collect(),
            migrating: migrating.clone(),
            importing: importing.keys().copied().collect(),
        }
    }

    /// The fast path: if true, [`route`](Self::route) would serve any command on this slot.
    #[inline]
    pub fn serves(&self, slot: Slot) -> bool {
        self.served.contains(slot)
    }

    /// Routes a command whose keys are all in `slot`. `keys` is called only while the slot moves.
    pub fn route(
        &self,
        slot: Slot,
        access: Access,
        keys: impl FnOnce() -> KeyCounts,
    ) -> Result<(), Redirect> {
        let owner = self.slots.owner(slot).ok_or(Redirect::Unowned)?;
        self.check_state(access)?;
        let target = self.migrating.get(&slot).filter(|_| owner == self.myself);
        let importing = self.importing.contains(slot);
        let endpoint = |id: &NodeId| self.endpoints[id][usize::from(access.tls)].clone();
        if access.migrate && (target.is_some() || importing) {
            return Ok(());
        }
        // Channels do not move with the keys: they stay with the owner to the end.
        if !access.shard_pubsub {
            if let Some(target) = target {
                return match keys() {
                    KeyCounts { missing: 0, .. } => Ok(()),
                    KeyCounts { present: 0, .. } => Err(Redirect::Ask(slot, endpoint(target))),
                    _ => Err(Redirect::TryAgain),
                };
            }
            if importing && access.asking {
                let KeyCounts { present, missing } = keys();
                let split = missing > 0 && present + missing > 1;
                return if split { Err(Redirect::TryAgain) } else { Ok(()) };
            }
        }
        let replica_may = (access.readonly || access.shard_pubsub) && !access.write;
        if owner == self.myself || replica_may && self.primary.is_some_and(|p| p.id == owner) {
            return Ok(());
        }
        Err(Redirect::Moved(slot, endpoint(&owner)))
    }

    /// The answer to a command whose keys are in several slots, of which `first` is the first.
    pub fn cross_slot(&self, first: Slot) -> Redirect {
        if self.slots.owner(first).is_some() { Redirect::CrossSlot } else { Redirect::Unowned }
    }

    fn check_state(&self, access: Access) -> Result<(), Redirect> {
        match access {
            _ if self.is_ok => Ok(()),
            Access { shard_pubsub: true, .. } if self.shard_pubsub_when_down => Ok(()),
            Access { shard_pubsub: true, .. } => Err(Redirect::Down),
            _ if !self.reads_when_down => Err(Redirect::Down),
            Access { write: true, .. } => Err(Redirect::DownForWrites),
            _ => Ok(()),
        }
    }

    pub fn my_id(&self) -> NodeId {
        self.myself
    }

    pub fn shard(&self) -> ShardId {
        self.shard
    }

    pub fn is_ok(&self) -> bool {
        self.is_ok
    }

    pub fn is_primary(&self) -> bool {
        self.is_primary
    }

    /// The primary that this node replicates.
    pub fn primary(&self) -> Option<Primary> {
        self.primary
    }

    /// False while a restarted primary may have less data than its replicas.
    pub fn may_feed_replicas(&self) -> bool {
        !self.withholding
    }

    /// The slots of this node, or of its primary.
    pub fn shard_slots(&self) -> &SlotSet {
        self.slots.of(self.primary.map_or(self.myself, |primary| primary.id))
    }

    pub fn owner(&self, slot: Slot) -> Option<NodeId> {
        self.slots.owner(slot)
    }

    /// Those of this node's own slots that are not being moved key by key.
    pub fn stable_slots(&self) -> SlotSet {
        self.slots.of(self.myself).difference(&self.migrating.keys().copied().collect())
    }

    pub fn importing(&self) -> &SlotSet {
        &self.importing
    }
}

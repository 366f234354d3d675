//! What the planner can ask for.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use slotwise_slot::{Slot, SlotSet};

use crate::{MemberId, NodeId, ShardId};

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Start(MemberId),
    /// Ends the member's process gracefully and keeps its volume.
    Stop(MemberId),
    /// For a member that has left, and has no process.
    DeleteVolume(MemberId),
    /// Sends some keys of an open slot with MIGRATE. They replace the target's, which were not served.
    MoveKeys {
        from: MemberId,
        slot: Slot,
        to: SocketAddr,
    },
    /// Sets these directives with CONFIG SET.
    Configure(MemberId, BTreeMap<String, String>),
    /// Must reach the very node that gave the member's report.
    Tell(MemberId, Command),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Command {
    SetConfigEpoch(u64),
    AddSlots(SlotSet),
    Meet(SocketAddr),
    Replicate(NodeId),
    Forget(NodeId),
    /// Take over from a live primary, with no write lost.
    Failover,
    /// Take over without a vote, from a primary that is known to have stopped.
    Takeover,
    /// Starts an atomic move to the primary of a shard.
    MoveSlots {
        slots: SlotSet,
        shard: ShardId,
        target: NodeId,
    },
    CancelMoves,
    SetSlot(Slot, SlotState),
}

#[derive(Clone, Debug, PartialEq)]
pub enum SlotState {
    Migrating(NodeId),
    Importing(NodeId),
    Node(NodeId),
    Stable,
}

impl Command {
    pub fn words(&self) -> Vec<String> {
        let bounds = |slots: &SlotSet| -> String {
            slots.ranges().map(|(first, last)| format!(" {first} {last}")).collect()
        };
        let rest = match self {
            Command::SetConfigEpoch(epoch) => format!("SET-CONFIG-EPOCH {epoch}"),
            Command::AddSlots(slots) => format!("ADDSLOTSRANGE{}", bounds(slots)),
            Command::Meet(address) => format!("MEET {} {}", address.ip(), address.port()),
            Command::Replicate(node) => format!("REPLICATE {node}"),
            Command::Forget(node) => format!("FORGET {node}"),
            Command::Failover => "FAILOVER".into(),
            Command::Takeover => "FAILOVER TAKEOVER".into(),
            Command::MoveSlots { slots, target, .. } => {
                format!("MIGRATESLOTS SLOTSRANGE{} NODE {target}", bounds(slots))
            }
            Command::CancelMoves => "CANCELSLOTMIGRATIONS".into(),
            Command::SetSlot(slot, state) => match state {
                SlotState::Migrating(node) => format!("SETSLOT {slot} MIGRATING {node}"),
                SlotState::Importing(node) => format!("SETSLOT {slot} IMPORTING {node}"),
                SlotState::Node(node) => format!("SETSLOT {slot} NODE {node}"),
                SlotState::Stable => format!("SETSLOT {slot} STABLE"),
            },
        };
        ["CLUSTER"].into_iter().chain(rest.split(' ')).map(String::from).collect()
    }
}

impl Step {
    pub fn member(&self) -> MemberId {
        let (Step::Start(member)
        | Step::Stop(member)
        | Step::DeleteVolume(member)
        | Step::MoveKeys { from: member, .. }
        | Step::Configure(member, _)
        | Step::Tell(member, _)) = self;
        *member
    }

    /// A reason and a sentence for the user, unless the step is mere housekeeping.
    pub fn news(&self, cluster: &str) -> Option<(&'static str, String)> {
        let name = self.member().name(cluster);
        Some(match self {
            Step::Start(_) => ("MemberStarted", format!("started {name}")),
            Step::Stop(_) => ("MemberStopped", format!("stopped {name}")),
            Step::Configure(_, directives) => {
                let names: Vec<&str> = directives.keys().map(String::as_str).collect();
                ("Configured", format!("set {} on {name}", names.join(", ")))
            }
            Step::DeleteVolume(_) => {
                ("VolumeDeleted", format!("deleted the volume of {name}, which has left"))
            }
            Step::Tell(_, Command::MoveSlots { slots, shard, .. }) => {
                ("MoveStarted", format!("moving the slots {slots} from {name} to shard {shard}"))
            }
            Step::Tell(_, Command::CancelMoves) => {
                ("MoveCancelled", format!("called off the move from {name}"))
            }
            Step::Tell(_, Command::SetSlot(slot, SlotState::Node(_) | SlotState::Stable)) => {
                ("SlotClosed", format!("closed the slot {slot}, which was left open on {name}"))
            }
            Step::Tell(_, Command::AddSlots(slots)) => {
                ("SlotsAssigned", format!("gave {name} the empty slots {slots}"))
            }
            Step::Tell(_, Command::Replicate(_)) => {
                ("ReplicaAttached", format!("made {name} a replica"))
            }
            Step::Tell(_, Command::Failover) => {
                ("Handover", format!("asked {name} to take over from its primary"))
            }
            Step::Tell(_, Command::Takeover) => {
                ("Takeover", format!("promoted {name} without a vote, because its primary is gone"))
            }
            Step::MoveKeys { .. }
            | Step::Tell(
                _,
                Command::SetConfigEpoch(_)
                | Command::Meet(_)
                | Command::Forget(_)
                | Command::SetSlot(..),
            ) => {
                return None;
            }
        })
    }
}

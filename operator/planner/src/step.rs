//! What the planner can ask for.

use std::net::SocketAddr;

use slotwise_slot::SlotSet;

use crate::{MemberId, NodeId};

#[derive(Clone, Debug, PartialEq)]
pub enum Step {
    Start(MemberId),
    /// Ends the member's process gracefully and keeps its volume. A later plan starts it again.
    Stop(MemberId),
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
}

impl Command {
    pub fn words(&self) -> Vec<String> {
        let rest = match self {
            Command::SetConfigEpoch(epoch) => format!("SET-CONFIG-EPOCH {epoch}"),
            Command::AddSlots(slots) => {
                slots.ranges().fold("ADDSLOTSRANGE".into(), |text, (first, last)| {
                    format!("{text} {first} {last}")
                })
            }
            Command::Meet(address) => format!("MEET {} {}", address.ip(), address.port()),
            Command::Replicate(node) => format!("REPLICATE {node}"),
            Command::Forget(node) => format!("FORGET {node}"),
            Command::Failover => "FAILOVER".into(),
            Command::Takeover => "FAILOVER TAKEOVER".into(),
        };
        ["CLUSTER"].into_iter().chain(rest.split(' ')).map(String::from).collect()
    }
}

impl Step {
    pub fn member(&self) -> MemberId {
        let (Step::Start(member) | Step::Stop(member) | Step::Tell(member, _)) = self;
        *member
    }

    /// A reason and a sentence for the user, unless the step is mere housekeeping.
    pub fn news(&self, cluster: &str) -> Option<(&'static str, String)> {
        let name = self.member().name(cluster);
        Some(match self {
            Step::Start(_) => ("MemberStarted", format!("started {name}")),
            Step::Stop(_) => ("MemberStopped", format!("stopped {name} in order to replace it")),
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
            Step::Tell(_, Command::SetConfigEpoch(_) | Command::Meet(_) | Command::Forget(_)) => {
                return None;
            }
        })
    }
}

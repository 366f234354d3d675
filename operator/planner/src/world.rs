//! What a platform has seen of a cluster's members.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use slotwise_slot::{Slot, SlotSet};

use crate::{MemberId, NodeId, SetAside, Term, View};

#[derive(Clone, Debug, Default)]
pub struct World {
    /// The cluster's name, which its members' names start with.
    pub name: String,
    /// A member that is not here has no process and can be started.
    pub members: BTreeMap<MemberId, Member>,
    pub volumes: BTreeMap<MemberId, Volume>,
    /// In seconds, on a clock that outlives the operator.
    pub now: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Volume {
    Kept,
    Deleting,
}

#[derive(Clone, Debug)]
pub struct Member {
    pub process: Process,
    /// The machine that it runs on.
    pub host: Option<String>,
    pub zone: Option<String>,
    /// Whether its host is about to be drained.
    pub is_cordoned: bool,
    /// Whether it cannot run again before a host is back in service.
    pub is_stranded: bool,
    /// Whether it was started from an earlier spec.
    pub is_outdated: bool,
}

/// Each text is a reason that the user can read.
#[derive(Clone, Debug)]
pub enum Process {
    /// It is known not to run, and the platform is still trying.
    Waiting(String),
    /// It runs as far as the platform knows, but gave no report. It may well be serving clients.
    Silent(String),
    Answering(Box<Report>),
    Stopping,
    /// It has ended, and the platform will not start it again until it is cleared away.
    Ended,
}

/// What a node says of itself.
#[derive(Clone, Debug)]
pub struct Report {
    /// Where it was reached.
    pub address: SocketAddr,
    pub view: View,
    /// Whether `cluster_state` is `ok`.
    pub is_serving: bool,
    /// Whether, as a replica, it has its primary's data and follows its stream.
    pub is_synced: bool,
    /// Whether, as a replica, it has caught up with its primary since its process started.
    pub has_followed: bool,
    /// The term in which its data ends. An earlier release names none.
    pub term: Option<Term>,
    /// It says nothing about a copy of another term.
    pub offset: u64,
    /// The node without which it does not serve or stand, because that may have later writes.
    pub awaited: Option<NodeId>,
    pub set_aside: Option<SetAside>,
    pub keys: u64,
    pub memory: Memory,
    /// The directives that can change live and differ from the spec, with the values that are due.
    pub drift: BTreeMap<String, String>,
    /// The moves from this node that have not ended. They must be read before the view, so that
    /// the view shows the outcome of any that is not here.
    pub exports: Vec<Export>,
    /// Why the last move from this node that ended has failed, if it has.
    pub move_failure: Option<String>,
    /// For its open slots, or the lowest of them if there are many.
    pub keys_in_open_slots: BTreeMap<Slot, u64>,
    /// The bytes in each slot that has any. They are costly, so they come only when a plan asks.
    pub weights: Option<BTreeMap<Slot, u64>>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Memory {
    pub used: u64,
    pub limit: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Export {
    pub slots: SlotSet,
    pub target: NodeId,
    /// What has been sent so far.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Nearness {
    Apart,
    SameZone,
    SameHost,
}

impl Report {
    pub(crate) fn is_blank(&self) -> bool {
        self.view.is_alone() && !self.view.myself().has_slots() && self.keys == 0
    }

    /// Whether it has keys that are not a copy of a primary's.
    pub(crate) fn has_own_keys(&self) -> bool {
        self.keys > 0 && self.view.myself().primary.is_none()
    }
}

impl World {
    pub(crate) fn has_trace_of(&self, member: MemberId) -> bool {
        self.members.contains_key(&member) || self.volumes.contains_key(&member)
    }

    /// Whether the platform vouches that the member does not run. Silence is no proof, and neither
    /// is a request to stop, which a host that is cut off has not heard.
    pub(crate) fn has_stopped(&self, member: MemberId) -> bool {
        let process = self.members.get(&member).map(|member| &member.process);
        matches!(process, None | Some(Process::Waiting(_) | Process::Ended))
    }

    pub(crate) fn has_volume(&self, member: MemberId) -> bool {
        self.volumes.get(&member) == Some(&Volume::Kept)
    }

    pub(crate) fn nearness(&self, one: MemberId, other: MemberId) -> Nearness {
        match self.members.get(&one).zip(self.members.get(&other)) {
            Some((one, other)) if one.host.is_some() && one.host == other.host => {
                Nearness::SameHost
            }
            Some((one, other)) if one.zone.is_some() && one.zone == other.zone => {
                Nearness::SameZone
            }
            _ => Nearness::Apart,
        }
    }

    /// Each move that is under way, with its source.
    pub(crate) fn exports(&self) -> impl Iterator<Item = (MemberId, &Export)> {
        self.reports()
            .flat_map(|(member, report)| report.exports.iter().map(move |one| (member, one)))
    }

    pub fn report(&self, member: MemberId) -> Option<&Report> {
        match &self.members.get(&member)?.process {
            Process::Answering(report) => Some(report),
            _ => None,
        }
    }

    pub fn reports(&self) -> impl Iterator<Item = (MemberId, &Report)> + Clone {
        self.members.keys().filter_map(|&member| Some((member, self.report(member)?)))
    }
}

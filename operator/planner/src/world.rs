//! What a platform has seen of a cluster's members.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use crate::{MemberId, View};

#[derive(Clone, Debug, Default)]
pub struct World {
    /// The cluster's name, which its members' names start with.
    pub name: String,
    /// A member that is not here has no process and can be started.
    pub members: BTreeMap<MemberId, Member>,
}

#[derive(Clone, Debug)]
pub struct Member {
    pub process: Process,
    /// The machine that it runs on.
    pub host: Option<String>,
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
    pub offset: u64,
    pub keys: u64,
}

impl World {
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

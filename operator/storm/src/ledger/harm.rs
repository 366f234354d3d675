//! The faults of a round, by what they can do to a write that was not confirmed.

use std::time::Duration;

use slotwise_machines::Host;

/// How long a fault's consequences may last after it is mended.
const AFTERMATH: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Harm {
    /// Its data thread stops at once, with writes that it has yet to send to its replicas.
    Crash,
    /// It may be replaced as a primary, but its stream flows.
    Unseating,
    /// The stream to it or from it may fall behind.
    Lag,
    /// As a replica it may fall behind, which says nothing of the stream that it gives as a primary.
    Backlog,
    /// Its replication port refuses connections, which with its bus port makes it look crashed.
    Disguise,
}

/// Each with when it ends.
#[derive(Default)]
pub(super) struct Harms(Vec<(Host, Harm, Duration)>);

impl Harms {
    pub fn add(&mut self, host: Host, harm: Harm, until: Duration) {
        let aftermath = if harm == Harm::Crash { Duration::ZERO } else { AFTERMATH };
        self.0.push((host, harm, until + aftermath));
    }

    /// It has a backlog until it is attached to a primary again.
    pub fn detach(&mut self, host: Host) {
        self.0.push((host, Harm::Backlog, Duration::MAX));
    }

    pub fn attach(&mut self, host: Host, time: Duration) {
        for harm in self.0.iter_mut().filter(|it| **it == (host, Harm::Backlog, Duration::MAX)) {
            harm.2 = time + AFTERMATH;
        }
    }

    /// Whether a host has suffered this at a time, or later.
    pub fn has(&self, host: Host, harm: Harm, since: Duration) -> bool {
        self.0.iter().any(|&(one, its, until)| (one, its) == (host, harm) && until >= since)
    }

    pub fn explain_a_tail(&self, primary: Host, shard: &[Host], sent: Duration) -> bool {
        let lags = shard.iter().chain([&primary]).any(|&member| {
            self.has(member, Harm::Lag, sent)
                || member != primary && self.has(member, Harm::Backlog, sent)
        });
        self.has(primary, Harm::Crash, sent) || self.has(primary, Harm::Unseating, sent) && lags
    }
}

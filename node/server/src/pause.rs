//! Holding back writes, or all commands, for a while.

use slotwise_host::Instant;

use crate::system::alarm::Alarm;

#[derive(Clone, Copy)]
pub enum Reason {
    Client,
    ClusterFailover,
    Failover,
    Shutdown,
    /// This primary may have been replaced.
    Fence,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// Everything that would advance the replication offset, expiry and eviction included.
    Writes,
    All,
}

struct Hold {
    reason: Reason,
    scope: Scope,
    until: Option<Instant>,
}

#[derive(Default)]
pub struct Pause {
    holds: [Option<Hold>; 5],
    scope: Option<Scope>,
    /// Rung when a hold lapses.
    pub alarm: Alarm,
}

impl Pause {
    #[inline]
    pub fn holds_writes(&self) -> bool {
        self.scope.is_some()
    }

    #[inline]
    pub fn holds_all(&self) -> bool {
        self.scope == Some(Scope::All)
    }

    /// Whether a replica may be taking over, and so may already have newer data than this node.
    #[inline]
    pub fn is_handing_over(&self) -> bool {
        self.holds_writes() && self.holds[Reason::ClusterFailover as usize].is_some()
    }

    #[inline]
    pub fn is_fenced(&self) -> bool {
        self.holds[Reason::Fence as usize].is_some()
    }

    /// Whether anything but the fence holds writes.
    pub fn is_deliberate(&self) -> bool {
        self.holds.iter().flatten().count() > usize::from(self.is_fenced())
    }

    fn set(&mut self, reason: Reason, hold: Option<Hold>) {
        self.holds[reason as usize] = hold;
        self.scope = self.holds.iter().flatten().map(|hold| hold.scope).max();
    }

    /// A second pause for one reason can only lengthen and widen the first.
    pub fn begin(&mut self, reason: Reason, mut scope: Scope, mut until: Option<Instant>) {
        if let Some(earlier) = &self.holds[reason as usize] {
            scope = scope.max(earlier.scope);
            until = until.zip(earlier.until).map(|(ours, theirs)| ours.max(theirs));
        }
        until.into_iter().for_each(|until| self.alarm.ring_by(until));
        self.set(reason, Some(Hold { reason, scope, until }));
    }

    pub fn lift(&mut self, reason: Reason) {
        self.set(reason, None);
    }

    /// A hold whose time is up. If there is none, the alarm is set for the next.
    pub fn lapsed(&self, now: Instant) -> Option<Reason> {
        let timed = self.holds.iter().flatten().filter_map(|hold| Some((hold.until?, hold.reason)));
        let (until, reason) = timed.min_by_key(|(until, _)| *until)?;
        if until > now {
            self.alarm.ring_by(until);
        }
        (until <= now).then_some(reason)
    }
}

//! Terms, which order the histories of one shard.

use std::fmt;

use crate::Epoch;

const RESTART_BITS: u32 = 20;

/// A stretch of a shard's history that one process wrote: the epoch in which its primary was
/// elected, and how often that has restarted since. Offsets can be compared only within one.
///
/// The config epoch cannot stand in for it, since that rises without votes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Term(pub(crate) u64);

impl Term {
    /// That of a history which a stock server or an earlier release wrote.
    pub const NONE: Term = Term(0);

    fn new(epoch: Epoch, restarts: u64) -> Term {
        Term(epoch.0.saturating_mul(1 << RESTART_BITS).saturating_add(restarts))
    }

    pub fn parse(text: &str) -> Option<Term> {
        let (epoch, restarts) = text.split_once('.')?;
        Some(Term::new(Epoch(epoch.parse().ok()?), restarts.parse().ok()?))
    }

    pub fn epoch(self) -> Epoch {
        Epoch(self.0 >> RESTART_BITS)
    }

    /// The term of a successor, who took over in this epoch.
    pub fn succeeded(self, epoch: Epoch) -> Term {
        Term::new(epoch.max(self.epoch().plus(1)), 0)
    }

    /// The term in which the same primary goes on.
    pub fn restarted(self) -> Term {
        Term(self.0.saturating_add(1))
    }

    /// The first of a primary that has had none.
    pub(crate) fn first(config_epoch: Epoch) -> Term {
        Term::new(config_epoch, 1)
    }

    /// Whether another primary has been elected since `other`, as far as both are known.
    pub(crate) fn supersedes(self, other: Term) -> bool {
        other != Term::NONE && self.epoch() > other.epoch()
    }
}

impl fmt::Display for Term {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.epoch(), self.0 % (1 << RESTART_BITS))
    }
}

/// Where a copy of a shard's data ends. A later term is ahead, whatever the offsets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Position {
    pub term: Term,
    pub offset: u64,
}

//! Holding back writes, or all commands, for a while.

use crate::prelude::*;

#[derive(Clone, Copy)]
pub enum Reason {
    Client,
    ClusterFailover,
    Failover,
    Shutdown,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// Everything that would advance the replication offset, expiry and eviction included.
    Writes,
    All,
}

struct Hold {
    scope: Scope,
    until: Option<Instant>,
    _timer: Option<Task>,
}

#[derive(Default)]
pub struct Pause {
    holds: [Option<Hold>; 4],
    scope: Option<Scope>,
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

    fn set(&mut self, reason: Reason, hold: Option<Hold>) {
        self.holds[reason as usize] = hold;
        self.scope = self.holds.iter().flatten().map(|hold| hold.scope).max();
    }
}

/// A second pause for one reason can only lengthen and widen the first.
pub fn begin(node: &mut Node, reason: Reason, mut scope: Scope, mut until: Option<Instant>) {
    if let Some(earlier) = &node.pause.holds[reason as usize] {
        (scope, until) = (
            scope.max(earlier.scope),
            until.zip(earlier.until).map(|(ours, theirs)| ours.max(theirs)),
        );
    }
    let timer = until.map(|until| {
        crate::system::task::after(node.shared, until - Instant::now(), move |node| {
            end(node, reason)
        })
    });
    node.pause.set(reason, Some(Hold { scope, until, _timer: timer }));
}

pub fn end(node: &mut Node, reason: Reason) {
    node.pause.set(reason, None);
    node.clients.release();
    crate::execution::settle(node);
}

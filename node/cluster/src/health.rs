//! Whether this node may serve: the `cluster_state` of CLUSTER INFO.

use slotwise_slot::Slot;
use tracing::{info, warn};

use crate::context::Context;
use crate::{Millis, NodeId, Time};

/// A restarted primary waits this long to be told that it has been replaced.
const RESTART_DELAY: Millis = 2000;

#[derive(Debug)]
pub(crate) struct ClusterHealth {
    /// Since when this node has owned slots. Zero if it started with them.
    voter_since: Option<Time>,
    /// Until when this primary's slots may be someone else's without its knowing.
    wary_until: Time,
    restarted: bool,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
enum Outage {
    #[error("this node cannot reach a majority of the primaries")]
    Minority,
    #[error("some slots have no owner")]
    Unassigned,
    #[error("node {0} has failed and still owns slots")]
    FailedOwner(NodeId),
    #[error("this primary is waiting to hear whether it has been replaced")]
    Wary,
    #[error("this primary does not have its data")]
    NoData,
    #[error("too few members vouch that this primary has not been replaced")]
    NoLease,
}

impl ClusterHealth {
    pub fn new(cx: &Context) -> ClusterHealth {
        let restarted = cx.view.is_voter() && !cx.view.peers().is_empty();
        ClusterHealth {
            voter_since: restarted.then_some(Time::ZERO),
            wary_until: if restarted { cx.now + RESTART_DELAY } else { Time::ZERO },
            restarted,
        }
    }

    pub fn is_wary(&self, now: Time) -> bool {
        now < self.wary_until
    }

    /// Decides the state, and returns when it may change with no event to cause it.
    pub fn review(&mut self, cx: &mut Context, lacks_lease: bool) -> Option<Time> {
        if cx.view.is_voter() {
            self.voter_since.get_or_insert(cx.now);
        } else {
            *self = ClusterHealth { voter_since: None, wary_until: Time::ZERO, restarted: false };
        }
        let in_touch = self.in_touch_until(cx);
        let verdict = self.check(cx, in_touch, lacks_lease);
        if cx.stance.cluster_ok != verdict.is_ok() {
            cx.stance.cluster_ok = verdict.is_ok();
            cx.output.routing_changed = true;
            match verdict {
                Ok(()) => info!("Cluster state changed: ok"),
                Err(outage) => warn!("Cluster state changed: fail, because {outage}"),
            }
        }
        in_touch.into_iter().chain([self.wary_until]).filter(|&time| time > cx.now).min()
    }

    /// A node timeout after this primary last heard from a majority.
    fn in_touch_until(&self, cx: &Context) -> Option<Time> {
        let since = self.voter_since?;
        let others = cx.view.slots.owners().filter(|&id| id != cx.view.my_id());
        let mut heard: Vec<_> = others.map(|id| cx.view[id].contact.heard.max(since)).collect();
        let needed = cx.view.slots.quorum().checked_sub(2)?;
        let (_, &mut oldest, _) = heard.select_nth_unstable_by(needed, |a, b| b.cmp(a));
        Some(if oldest == Time::ZERO { oldest } else { oldest + cx.config.node_timeout })
    }

    fn check(
        &mut self,
        cx: &Context,
        in_touch: Option<Time>,
        lacks_lease: bool,
    ) -> Result<(), Outage> {
        let slots = &cx.view.slots;
        if in_touch.is_some_and(|until| cx.now >= until) {
            if !self.restarted {
                self.wary_until = cx.now + cx.config.node_timeout.clamp(500, 5000);
            }
            return Err(Outage::Minority);
        }
        self.restarted = false;
        if cx.config.require_full_coverage {
            if slots.assigned() < Slot::COUNT {
                return Err(Outage::Unassigned);
            }
            if let Some(id) = slots.owners().find(|&id| cx.view[id].is_failed()) {
                return Err(Outage::FailedOwner(id));
            }
        }
        let reachable = || slots.owners().filter(|&id| cx.view[id].is_up()).count();
        if !cx.view.is_voter() && reachable() < slots.quorum() {
            return Err(Outage::Minority);
        }
        if cx.stance.withholding {
            return Err(Outage::NoData);
        }
        if lacks_lease {
            return Err(Outage::NoLease);
        }
        if self.is_wary(cx.now) { Err(Outage::Wary) } else { Ok(()) }
    }
}

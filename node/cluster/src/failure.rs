//! Decides that a member has failed: first alone (PFAIL), then with a majority (FAIL).

use tracing::{info, warn};

use crate::context::Context;
use crate::gossip::{self, Topic};
use crate::wire::{Body, Gossip, NodeFlags};
use crate::{Health, Member, Millis, NodeId, Time};

/// How many voters hear of a suspicion at once. Any one of them can gather the majority, and each
/// that does tells the whole cluster, so in a large cluster more would only make noise.
const COLLECTORS: usize = 8;

#[derive(Debug, Default)]
pub(crate) struct FailureDetector {
    /// Suspects that the voters have not been told of.
    unreported: Vec<NodeId>,
    next_report: Time,
    last_tick: Option<Time>,
}

impl FailureDetector {
    /// Silence proves nothing about a peer if it was this node that stood still.
    pub fn allow_for_own_stall(&mut self, cx: &mut Context) {
        let now = cx.now;
        let gap = self.last_tick.replace(now).map_or(0, |last| now.since(last));
        if gap > (cx.config.node_timeout / 2).max(500) {
            for peer in cx.view.peers_mut() {
                peer.contact.ping_sent = peer.contact.ping_sent.map(|_| now);
            }
        }
    }

    /// Suspects the silent, and returns when the next member will have been silent for too long.
    pub fn tick(&mut self, cx: &mut Context) -> Option<Time> {
        let watched =
            cx.view.peers().iter().filter(|peer| peer.is_up() && peer.handshake.is_none());
        let deadlines = watched.filter_map(|peer| {
            // Any packet shows that it lives, even if our ping is stuck behind others.
            let since = peer.contact.ping_sent?.max(peer.contact.heard);
            Some((peer.id, since + cx.config.node_timeout))
        });
        let (late, waiting): (Vec<_>, Vec<_>) = deadlines.partition(|&(_, at)| cx.now >= at);
        for (id, _) in late {
            self.suspect(cx, id, "it has not answered for the node timeout");
        }
        waiting.into_iter().map(|(_, deadline)| deadline).min()
    }

    /// A member that we were talking to, whose links have closed and whose port refuses
    /// connections, most likely has no process.
    pub fn refused(&mut self, cx: &mut Context, id: NodeId) {
        let contact = &mut cx.view[id].contact;
        if contact.heard == Time::ZERO || contact.inbound.is_some() {
            return;
        }
        contact.gone = true;
        contact.vouching.seems_crashed = cx.config.fast_failover;
        self.consider_crash(cx, id);
    }

    /// Failing a primary that nobody can replace would only take the other shards down sooner, and
    /// it may be back within the node timeout. One that still feeds its replicas has not crashed.
    pub fn consider_crash(&mut self, cx: &mut Context, id: NodeId) {
        let is_cut_off = |replica: &Member| {
            !replica.contact.mark.is_some_and(|mark| mark.linked && mark.term.is_some())
        };
        let has_heir =
            || cx.view.replicas_of(id).any(|it| cx.view.could_succeed(it) && is_cut_off(it));
        let seems_crashed = cx.view.get(id).is_some_and(|it| it.is_up() && it.contact.gone);
        if seems_crashed && (!cx.view.slots.is_owner(id) || cx.config.fast_failover && has_heir()) {
            self.suspect(cx, id, "its links closed and its port refuses connections");
        }
    }

    fn suspect(&mut self, cx: &mut Context, id: NodeId, reason: &str) {
        info!("Suspecting node {id} at {}: {reason}", cx.view[id].address);
        cx.view.set_health(id, Health::Suspected);
        cx.changed();
        self.unreported.push(id);
        fail_if_agreed(cx, id);
    }

    /// Tells other voters of new suspects now, instead of with the next pings.
    pub fn report(&mut self, cx: &mut Context) {
        if self.unreported.is_empty() || !cx.reached(self.next_report) {
            return;
        }
        self.next_report = cx.now + cx.view.members().len() as u64 / 10;
        let suspects = std::mem::take(&mut self.unreported);
        if cx.view.is_voter() {
            let me = cx.view.my_id();
            let working =
                |&id: &NodeId| cx.view[id].is_up() && !cx.view[id].contact.gone && id != me;
            let voters: Vec<_> = cx.view.slots.owners().filter(working).take(COLLECTORS).collect();
            for voter in voters {
                gossip::tell(cx, voter, Topic::Only(&suspects));
            }
        }
    }
}

/// Takes in what a member says about a third node's health.
pub(crate) fn hear_of(cx: &mut Context, sender: NodeId, from_voter: bool, entry: &Gossip) {
    let now = cx.now;
    let Some(member) = cx.view.get_mut(entry.id) else { return };
    let failing = entry.flags.has(NodeFlags::SUSPECTED) || entry.flags.has(NodeFlags::FAILED);
    member.reports.retain(|&(reporter, _)| reporter != sender);
    if failing && from_voter {
        member.reports.push((sender, now));
        fail_if_agreed(cx, entry.id);
    } else if !failing && member.contact.ping_sent.is_none() && member.reports.is_empty() {
        // Another's pong saves us a ping, unless that node's clock runs ahead of ours.
        let pong = Time(u64::from(entry.pong_received) * 1000);
        if pong <= now + 500 {
            member.contact.pong_received = member.contact.pong_received.max(pong);
        }
    }
}

/// How many voters have suspected a member lately.
pub(crate) fn count_reports(cx: &Context, member: &Member) -> usize {
    let valid = |&&(reporter, at): &&(NodeId, Time)| {
        cx.now.since(at) <= report_lifetime(cx) && cx.view.slots.is_owner(reporter)
    };
    member.reports.iter().filter(valid).count()
}

fn report_lifetime(cx: &Context) -> Millis {
    2 * cx.config.node_timeout
}

fn fail_if_agreed(cx: &mut Context, id: NodeId) {
    let member = &cx.view[id];
    let needed = cx.view.slots.quorum() - usize::from(cx.view.is_voter());
    if member.health == Health::Suspected
        && member.reports.len() >= needed
        && count_reports(cx, member) >= needed
    {
        mark_failed(cx, id);
        cx.broadcast(&Body::Fail(id));
    }
}

/// Records a failure that a majority has agreed on, here or elsewhere.
pub(crate) fn mark_failed(cx: &mut Context, id: NodeId) {
    if id != cx.view.my_id() && cx.view.get(id).is_some_and(|member| !member.is_failed()) {
        warn!("Node {id} at {} has failed", cx.view[id].address);
        cx.view.set_health(id, Health::Failed { since: cx.now });
        cx.changed();
    }
}

/// A member answered our ping.
pub(crate) fn answered(cx: &mut Context, id: NodeId) {
    let now = cx.now;
    let contact = &mut cx.view[id].contact;
    contact.ping_sent = None;
    contact.pong_received = now;
    contact.dials = 0;
    contact.gone = false;
    let is_stuck = contact.mark.is_some_and(|mark| mark.stuck);
    let cleared = match cx.view[id].health {
        Health::Up => false,
        Health::Failed { .. } if is_stuck => false,
        Health::Suspected => true,
        // A primary stays failed for a while, so that an election under way can finish.
        Health::Failed { since } => {
            !cx.view.slots.is_owner(id)
                || !has_successor(cx, id)
                || now.since(since) > report_lifetime(cx)
        }
    };
    if cleared {
        info!("Node {id} at {} is back", cx.view[id].address);
        cx.view.set_health(id, Health::Up);
        // They were about its last failure, and must not count towards the next.
        cx.view[id].reports.clear();
        cx.changed();
    }
}

fn has_successor(cx: &Context, primary: NodeId) -> bool {
    cx.view.replicas_of(primary).any(|replica| cx.view.could_succeed(replica))
}

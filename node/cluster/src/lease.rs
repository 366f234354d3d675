//! The fence: a primary acknowledges writes only while no other can have replaced it.
//!
//! A voter that answers a ping vouches for its sender, and for a node timeout then votes for no
//! successor. A primary's lease so runs from the pings that a majority has answered. It counts from
//! when they were sent, so no stall and no late packet can lengthen it.

use std::collections::{BTreeSet, VecDeque};

use crate::context::Context;
use crate::wire::Header;
use crate::{Guard, Member, Millis, NodeId, Time, heartbeat, moves};

/// How long a primary that has lost a replica trusts an answer. Its voters may see a crash.
const SHORT: Millis = 2000;
/// Pings beyond these are on a link that is about to be replaced.
const MOST_UNANSWERED: usize = 8;

/// For how long a primary may serve. The data side checks it against its own clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Lease {
    pub until: Time,
    /// While fewer replicas than this are attached, one may be elected without the node timeout.
    pub replicas: usize,
    /// The lease then ends at this time, or as soon as there have been more detachments than this.
    pub exposed_until: Time,
    pub detachments: u64,
}

impl Lease {
    /// For a node that nobody can replace.
    const ENDLESS: Lease =
        Lease { until: Time::NEVER, replicas: 0, exposed_until: Time::NEVER, detachments: 0 };
}

#[derive(Clone, Copy, Debug, Default)]
struct Stamp {
    sent: Time,
    /// The count of detachments then. None once the link has closed.
    detachments: Option<u64>,
}

/// What a member and this node have vouched for each other.
#[derive(Clone, Debug, Default)]
pub(crate) struct Vouching {
    /// Our pings on the present link. Pongs come in the same order.
    unanswered: VecDeque<Stamp>,
    /// The last that it answered without a doubt.
    confirmed: Stamp,
    /// It has voted for a successor of ours, and will vouch only for a later term.
    pub has_outvoted_us: bool,
    /// When we last vouched for it.
    given: Time,
    /// It has looked crashed since.
    pub seems_crashed: bool,
}

impl Vouching {
    /// An earlier process of this node may have vouched until now.
    pub fn assume_given(&mut self, now: Time) {
        self.given = now;
    }

    pub fn link_closed(&mut self) {
        self.unanswered.clear();
        self.confirmed.detachments = None;
    }

    fn is_confirmed(&self) -> bool {
        self.confirmed.sent != Time::ZERO
    }
}

pub(crate) fn pinged(cx: &mut Context, id: NodeId) {
    let stamp = Stamp { sent: cx.now, detachments: Some(cx.replication.detachments()) };
    let unanswered = &mut cx.view[id].contact.vouching.unanswered;
    unanswered.push_back(stamp);
}

pub(crate) fn answered(cx: &mut Context, pong: &Header) {
    let vouching = &mut cx.view[pong.sender].contact.vouching;
    let mark = pong.mark.unwrap_or_default();
    let Some(stamp) = vouching.unanswered.pop_front().filter(|it| it.sent != Time::ZERO) else {
        return;
    };
    vouching.has_outvoted_us = mark.outvoted;
    if !mark.doubts {
        vouching.confirmed = stamp;
    }
    cx.pending.lease = true;
}

/// Decides, for the pong that answers a member's ping, whether this node doubts it, and whether
/// that is for a vote that it has given.
pub(crate) fn vouch(cx: &mut Context, ping: &Header, is_standing: bool) -> (bool, bool) {
    let sender = &cx.view[ping.sender];
    let is_replaced =
        ping.primary.is_none() && !ping.slots.is_empty() && !cx.view.slots.is_owner(sender.id);
    // Only a primary with slots can be elected again.
    let outvoted = ping.primary.is_none()
        && !ping.slots.is_empty()
        && cx.view.may_have_a_seat()
        && cx.view.has_outvoted(sender)
        && cx.keeps(Guard::Promise);
    let is_idle = ping.mark.is_some_and(|mark| mark.loading || mark.stuck);
    let is_rival = is_standing && cx.view.myself().primary() == Some(sender.id);
    let doubts = sender.is_failed() || is_replaced || outvoted || is_idle || is_rival;
    if !doubts {
        let vouching = &mut cx.view[ping.sender].contact.vouching;
        (vouching.given, vouching.seems_crashed) = (cx.now, false);
    }
    (doubts, outvoted && !is_replaced)
}

/// A member has said, on the link that carries its pings, that it holds no lease.
pub(crate) fn released(member: &mut Member) {
    member.contact.vouching.given = Time::ZERO;
}

/// Until when a primary may still hold a lease by this node's word.
pub(crate) fn vouched_until(cx: &Context, primary: &Member, candidate_is_linked: bool) -> Time {
    let vouching = &primary.contact.vouching;
    // A live primary that has lost a replica and a majority of its links fences itself.
    if vouching.seems_crashed && !candidate_is_linked {
        return Time::ZERO;
    }
    vouching.given + cx.config.node_timeout
}

/// Ends the lease until a majority has heard what this node now claims.
pub(crate) fn renew(cx: &mut Context) {
    for peer in cx.view.peers_mut() {
        let vouching = &mut peer.contact.vouching;
        vouching.confirmed = Stamp::default();
        vouching.unanswered.iter_mut().for_each(|stamp| *stamp = Stamp::default());
    }
    (cx.pending.lease, cx.pending.ask_voters) = (true, true);
}

/// Votes that were given before a term began say nothing about it.
pub(crate) fn renew_for_term(cx: &mut Context) {
    cx.view.peers_mut().iter_mut().for_each(|peer| peer.contact.vouching.has_outvoted_us = false);
    renew(cx);
}

fn confirmed_at(voter: &Member) -> Time {
    voter.contact.vouching.confirmed.sent
}

/// Whether a majority has answered pings that were sent at this time or later.
pub(crate) fn is_backed_since(cx: &Context, time: Time) -> bool {
    cx.seats.majority(&cx.view, confirmed_at) >= time
}

/// Pings every voter.
pub(crate) fn canvass(cx: &mut Context) {
    let has_room = |voter: &&Member| voter.contact.vouching.unanswered.len() < MOST_UNANSWERED;
    for id in other_voters(cx).filter(has_room).map(|voter| voter.id).collect::<Vec<_>>() {
        heartbeat::ping(cx, id);
    }
}

fn other_voters(cx: &Context) -> impl Iterator<Item = &Member> {
    cx.view.slots.owners().filter(|&id| id != cx.view.my_id()).map(|id| &cx.view[id])
}

/// Whether no successor can have a majority of its own, if this many other voters are on our side.
/// A successor counts this shard's seat as its own, so a bare majority would not do.
pub(crate) fn excludes_rivals(cx: &Context, voters: usize) -> bool {
    let (seats, quorum) = (cx.view.slots.owners().len(), cx.view.slots.quorum());
    let follows = |mate: &Member| {
        mate.contact.follows == Some(cx.view.my_id()) && mate.contact.vouching.is_confirmed()
    };
    voters + 1 >= quorum && (voters + quorum > seats || cx.view.mates().all(follows))
}

/// A stock server or an earlier release votes only for replicas. Its pong counts instead, as it
/// would for Redis: if it knew of a successor, it would have said so first.
pub(crate) fn tacit_votes(cx: &Context, voted: &BTreeSet<NodeId>) -> usize {
    let silent = other_voters(cx).filter(|it| !it.knows_terms() && !voted.contains(&it.id));
    silent.filter(|voter| voter.contact.vouching.is_confirmed()).count()
}

/// Whether a restarted primary has heard enough to know that nobody has replaced it.
fn is_established(cx: &Context) -> bool {
    let confirmed = other_voters(cx).filter(|voter| voter.contact.vouching.is_confirmed());
    !cx.stance.withholding && excludes_rivals(cx, confirmed.count())
}

/// Whether a voter is due a ping, if the lease is not to run out.
pub(crate) fn is_due(cx: &Context, voter: &Member, watch_interval: Millis) -> bool {
    let mut interval = watch_interval.max(cx.config.node_timeout / 4);
    if cx.stance.lacks_a_replica {
        interval = interval.min(SHORT / 4);
    }
    let Stamp { sent, detachments } = voter.contact.vouching.confirmed;
    detachments.is_none() || cx.now.since(sent) >= interval
}

#[derive(Debug, Default)]
pub(crate) struct Tenure {
    granted: Lease,
    /// After a restart, the operator may have promoted a replica without a vote.
    has_restarted: bool,
    lapsed: Option<Time>,
}

impl Tenure {
    pub fn new(cx: &Context) -> Tenure {
        Tenure { has_restarted: cx.view.is_voter(), ..Tenure::default() }
    }

    pub fn has_restarted(&self) -> bool {
        self.has_restarted
    }

    pub fn end(&self) -> Time {
        self.granted.until
    }

    pub fn is_held(&self, now: Time) -> bool {
        now < self.granted.until
    }

    /// Whether clients should be told that the node is down, rather than wait.
    pub fn is_overdue(&self, cx: &Context) -> bool {
        let patience = cx.config.node_timeout.max(1000);
        self.has_restarted || self.lapsed.is_some_and(|since| cx.now.since(since) > patience)
    }

    /// Whether only a new election can give this primary its lease back.
    pub fn is_outvoted(&self, cx: &Context) -> bool {
        let by_others = || other_voters(cx).any(|voter| voter.contact.vouching.has_outvoted_us);
        self.lapsed.is_some() && (cx.view.has_outvoted(cx.view.myself()) || by_others())
    }

    pub fn review(&mut self, cx: &mut Context, pause_end: Option<Time>) {
        let replicas = cx.view.replicas_of(cx.view.my_id()).count();
        let is_exposed = cx.config.fast_failover && cx.view.slots.owners().len() > 2;
        let replicas = if is_exposed && cx.view.is_voter() { replicas } else { 0 };
        cx.stance.lacks_a_replica = cx.replication.attached() < replicas;
        if self.has_restarted && is_established(cx) {
            moves::keep_undecided(cx);
        }
        self.ask(cx);
        if cx.seats.review(&cx.view, cx.now, confirmed_at) {
            canvass(cx);
        }
        let mut lease = self.lease(cx, replicas);
        // Voters back the replica of a paused primary whatever they have vouched for.
        lease.until = lease.until.min(pause_end.unwrap_or(Time::NEVER));
        if std::mem::replace(&mut self.granted, lease) != lease {
            cx.output.lease = Some(lease);
        }
        let has_lapsed = !self.is_held(cx.now) && pause_end.is_none();
        self.lapsed = has_lapsed.then(|| self.lapsed.unwrap_or(cx.now));
    }

    fn ask(&self, cx: &mut Context) {
        let is_urgent = std::mem::take(&mut cx.pending.ask_voters);
        if !cx.view.is_voter() || !is_urgent && self.is_held(cx.now) {
            return;
        }
        let is_wanted = |peer: &&Member| {
            let Vouching { unanswered, confirmed, .. } = &peer.contact.vouching;
            let is_idle =
                peer.contact.ping_sent.is_none() && cx.now.since(peer.contact.pong_received) >= 100;
            let is_stale = cx.now.since(confirmed.sent) >= cx.config.node_timeout / 4;
            is_urgent && unanswered.len() < MOST_UNANSWERED || is_idle && is_stale
        };
        let asked = other_voters(cx).chain(cx.view.mates()).filter(is_wanted);
        for id in asked.map(|peer| peer.id).collect::<Vec<_>>() {
            heartbeat::ping(cx, id);
        }
    }

    fn lease(&mut self, cx: &Context, replicas: usize) -> Lease {
        if !cx.view.is_voter() || !cx.keeps(Guard::Fence) {
            self.has_restarted = false;
            return Lease::ENDLESS;
        }
        self.has_restarted &= !is_established(cx);
        if self.has_restarted || cx.stance.stuck || cx.view.has_outvoted(cx.view.myself()) {
            return Lease::default();
        }
        if cx.view.slots.quorum() < 2 {
            return Lease::ENDLESS;
        }
        let detachments = cx.replication.detachments();
        let end = |span: Millis, counts: &dyn Fn(&Stamp) -> bool| {
            let oldest = cx.seats.majority(&cx.view, |voter| {
                let stamp = &voter.contact.vouching.confirmed;
                if counts(stamp) { stamp.sent } else { Time::ZERO }
            });
            if oldest == Time::ZERO { oldest } else { oldest + span }
        };
        Lease {
            until: end(cx.config.node_timeout, &|_| true),
            replicas,
            exposed_until: end(SHORT, &|stamp| stamp.detachments == Some(detachments)),
            detachments,
        }
    }
}

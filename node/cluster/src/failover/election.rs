//! A replica's side of an election: when to stand, and counting the votes.
//!
//! Only the votes make a failover safe. The waits here make it likely that the freshest replica
//! wins at the first attempt, and each ends as soon as what it waits for has happened.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use tracing::info;

use crate::context::Context;
use crate::gossip::{self, Topic};
use crate::wire::{Body, Header, Message};
use crate::{Epoch, Guard, Health, Member, Millis, NodeId, Time, claims, heartbeat};

/// How long to wait for the shard's replicas to give their final offsets.
const OFFSET_WAIT: Millis = 500;
/// The head start of each fresher replica.
const RANK_DELAY: Millis = 1000;
/// The time that each failed shard ahead of ours gets for its own election.
const TURN: Millis = 150;

#[derive(Debug, Default)]
pub(crate) struct Election {
    campaign: Option<Campaign>,
}

#[derive(Debug)]
struct Campaign {
    primary: NodeId,
    manual: bool,
    since: Time,
    /// The offset and the state of the link, as our siblings last heard them.
    told: (u64, bool),
    /// How many shards are ahead of ours, and since when.
    queue: (usize, Time),
    attempts: u32,
    next_attempt: Time,
    /// A new attempt leaves the earlier ones open, in case their votes are merely slow.
    ballots: Vec<Ballot>,
    stall: Option<Stall>,
}

#[derive(Debug)]
struct Ballot {
    epoch: Epoch,
    closes: Time,
    votes: BTreeSet<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
enum Stall {
    #[error("cluster-replica-no-failover is set")]
    Disabled,
    #[error("this node is shutting down")]
    Leaving,
    #[error("this node's data thread stands still")]
    Stuck,
    #[error("this node has no whole copy of the data")]
    NoCopy,
    #[error(
        "it has not caught up with its primary's latest term, which may have writes that it lacks"
    )]
    OlderTerm,
    #[error("its data is too old for cluster-replica-validity-factor")]
    StaleData,
    #[error("the shard's replicas are comparing offsets")]
    Offsets,
    #[error("a fresher replica goes first")]
    Outranked,
    #[error("other failed shards go first")]
    Queued,
}

impl Election {
    /// `manual` says that a manual failover is ready for its vote.
    pub fn advance(&mut self, cx: &mut Context, manual: bool) {
        let primary = cx.view.my_primary().filter(|primary| manual || primary.is_failed());
        // A primary without slots may have keys on their way in.
        let keeps_keys = |&id: &NodeId| {
            cx.view.slots.is_owner(id)
                || manual && cx.view[id].knows_terms()
                || manual && !cx.view.importing.is_empty()
        };
        let Some(primary) = primary.map(|p| p.id).filter(keeps_keys) else {
            self.campaign = None;
            return;
        };
        self.campaign.take_if(|campaign| (campaign.primary, campaign.manual) != (primary, manual));
        let campaign = self.campaign.get_or_insert_with(|| Campaign::open(cx, primary, manual));
        campaign.share_offset(cx);
        campaign.concede_lost_ballot(cx);
        if !cx.reached(campaign.next_attempt) {
            return;
        }
        match campaign.check(cx) {
            Ok(()) => campaign.stand(cx),
            Err(stall) if campaign.stall.replace(stall) == Some(stall) => {}
            Err(stall) => info!("Not standing to replace node {primary} yet: {stall}"),
        }
    }

    pub fn is_standing(&self) -> bool {
        self.campaign.is_some()
    }

    pub fn count_vote(&mut self, cx: &mut Context, vote: &Header) {
        let Some(campaign) = &mut self.campaign else { return };
        // A voter's current epoch is the one that it has just voted in.
        let open =
            |ballot: &&mut Ballot| ballot.epoch == vote.current_epoch && cx.now < ballot.closes;
        let Some(ballot) = campaign.ballots.iter_mut().find(open) else { return };
        ballot.votes.insert(vote.sender);
        // A voter that has since been replaced no longer counts: its successor has a vote too.
        ballot.votes.retain(|&voter| cx.view.slots.is_owner(voter));
        if ballot.votes.len() >= cx.view.slots.quorum() {
            claims::take_epoch(cx, ballot.epoch);
            claims::succeed(cx, campaign.primary);
            self.campaign = None;
        }
    }
}

impl Campaign {
    fn open(cx: &mut Context, primary: NodeId, manual: bool) -> Campaign {
        for sibling in siblings(cx, primary).map(|sibling| sibling.id).collect::<Vec<_>>() {
            heartbeat::ping(cx, sibling);
        }
        Campaign {
            primary,
            manual,
            since: cx.now,
            told: (cx.offset(), cx.replication.is_linked()),
            queue: (0, cx.now),
            attempts: 0,
            next_attempt: cx.now,
            ballots: Vec::new(),
            stall: None,
        }
    }

    fn share_offset(&mut self, cx: &mut Context) {
        let state = (cx.offset(), cx.replication.is_linked());
        if std::mem::replace(&mut self.told, state) != state {
            for sibling in siblings(cx, self.primary).map(|s| s.id).collect::<Vec<_>>() {
                gossip::tell(cx, sibling, Topic::Only(&[]));
            }
        }
    }

    /// An epoch that another shard has won is not worth waiting out: the shards behind ours would
    /// meanwhile take their turns, and split the votes again.
    fn concede_lost_ballot(&mut self, cx: &Context) {
        let is_won = |epoch| cx.view.slots.owners().any(|id| cx.view[id].term.epoch() == epoch);
        if self.ballots.pop_if(|ballot| is_won(ballot.epoch)).is_some() {
            self.next_attempt = self.next_attempt.min(cx.now);
            self.queue.1 = self.next_attempt;
        }
    }

    fn check(&mut self, cx: &mut Context) -> Result<(), Stall> {
        if cx.stance.leaving {
            return Err(Stall::Leaving);
        }
        if self.manual {
            return Ok(());
        }
        if cx.stance.stuck {
            return Err(Stall::Stuck);
        }
        if cx.config.replica_no_failover {
            return Err(Stall::Disabled);
        }
        if !cx.mark().has_copy {
            return Err(Stall::NoCopy);
        }
        if is_behind(cx, &cx.view[self.primary]) {
            return Err(Stall::OlderTerm);
        }
        if !is_fresh(cx) {
            return Err(Stall::StaleData);
        }
        if !self.offsets_are_final(cx) && !cx.reached(self.since + OFFSET_WAIT) {
            return Err(Stall::Offsets);
        }
        let head_start = self.rank(cx) * RANK_DELAY;
        if !cx.reached(self.since.max(self.next_attempt) + head_start) {
            return Err(Stall::Outranked);
        }
        let ahead = self.shards_ahead(cx);
        if ahead != self.queue.0 {
            self.queue = (ahead, cx.now);
        }
        if !cx.reached(self.queue.1 + ahead as u64 * TURN) {
            return Err(Stall::Queued);
        }
        Ok(())
    }

    /// What a dead primary sent last may still lie in a socket, until that socket reports its end.
    fn offsets_are_final(&self, cx: &Context) -> bool {
        let draining = |linked: bool| linked && cx.view[self.primary].contact.gone;
        !draining(cx.replication.is_linked())
            && siblings(cx, self.primary).all(|sibling| {
                let linked = sibling.contact.mark.is_some_and(|mark| mark.linked);
                sibling.contact.heard >= self.since && !draining(linked)
            })
    }

    /// How many replicas are better placed. The smaller id breaks a tie.
    fn rank(&self, cx: &Context) -> u64 {
        let mine = (cx.offset(), Reverse(cx.view.my_id()));
        let better = |sibling: &&Member| (sibling.offset, Reverse(sibling.id)) > mine;
        siblings(cx, self.primary).filter(|s| cx.view.could_succeed(s)).filter(better).count()
            as u64
    }

    /// Shards that fail together would split the votes of one epoch, so they go in order of id.
    fn shards_ahead(&self, cx: &Context) -> usize {
        let candidates = cx.view.peers().iter().filter(|peer| cx.view.could_succeed(peer));
        let primaries = candidates.filter_map(Member::primary).filter(|&id| id < self.primary);
        let failing = |&id: &NodeId| cx.view.get(id).is_some_and(|primary| !primary.is_up());
        let waiting = primaries.filter(failing).filter(|&id| cx.view.slots.is_owner(id));
        waiting.collect::<BTreeSet<_>>().len()
    }

    fn stand(&mut self, cx: &mut Context) {
        let epoch = cx.view.current_epoch.plus(1);
        info!("Standing to replace node {} in epoch {epoch}", self.primary);
        cx.view.current_epoch = epoch;
        cx.commit();

        // Our request may overtake the FAIL on its way to a voter, so fresh news goes with it.
        let fresh_news = matches!(cx.view[self.primary].health,
            Health::Failed { since } if cx.now.since(since) < 1000);
        let header = Header { manual: self.manual, ..cx.header() };
        for (id, link) in cx.connected_peers() {
            if cx.view.slots.is_owner(id) {
                if fresh_news {
                    cx.send_on(link, Body::Fail(self.primary));
                }
                cx.send_message(link, Message { header: header.clone(), body: Body::VoteRequest });
            }
        }

        let duration = (2 * cx.config.node_timeout).max(2000);
        self.ballots.retain(|ballot| cx.now < ballot.closes);
        self.ballots.push(Ballot { epoch, closes: cx.now + duration, votes: BTreeSet::new() });
        // No message says that a vote was refused, so a lost election shows only as silence.
        let pause = (TURN << self.attempts.min(16)).min(duration / 2);
        self.next_attempt = cx.now + pause + cx.random.below(pause);
        self.queue.1 = self.next_attempt;
        self.attempts += 1;
        cx.reached(self.next_attempt);
    }
}

/// The primary that this replica has lost and cannot replace, whether or not a majority is left to
/// say that it has failed.
pub(crate) fn awaited(cx: &Context) -> Option<NodeId> {
    let is_lost = |primary: &&Member| !primary.is_up() && cx.view.slots.is_owner(primary.id);
    cx.view.my_primary().filter(is_lost).filter(|it| is_behind(cx, it)).map(|it| it.id)
}

fn is_behind(cx: &Context, primary: &Member) -> bool {
    (!cx.mark().is_current || cx.position().term < primary.term) && cx.keeps(Guard::Term)
}

fn siblings(cx: &Context, primary: NodeId) -> impl Iterator<Item = &Member> {
    cx.view.peers().iter().filter(move |peer| peer.primary() == Some(primary) && peer.is_up())
}

/// The node timeout is not held against the data: it passes before any failure is noticed.
fn is_fresh(cx: &Context) -> bool {
    let (factor, timeout) = (cx.config.replica_validity_factor, cx.config.node_timeout);
    let limit = timeout.saturating_mul(factor.saturating_add(1));
    let limit = limit.saturating_add(cx.config.replica_ping_period);
    factor == 0 || cx.replication.current_at(cx.now).is_some_and(|at| cx.now.since(at) <= limit)
}

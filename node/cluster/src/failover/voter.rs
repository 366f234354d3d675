//! A primary's side of an election.

use std::collections::BTreeMap;

use tracing::info;

use crate::context::Context;
use crate::wire::{Body, Header};
use crate::{Epoch, Guard, LinkId, Member, Millis, NodeId, Term, Time, claims, lease};

const DEFERRAL: Millis = 100;

#[derive(Debug, Default)]
pub(crate) struct Voter {
    /// For each primary, the replica that we lately backed to replace it.
    backed: BTreeMap<NodeId, Backing>,
    /// A request that came just ahead of our own sign of the primary's crash, and until when.
    deferred: Option<(LinkId, Header, Time)>,
}

#[derive(Debug)]
struct Backing {
    candidate: NodeId,
    /// The primary's config epoch. If that has risen, this is a new failure.
    reign: Epoch,
    until: Time,
}

#[derive(Debug, thiserror::Error)]
enum Refusal {
    #[error("its epoch is older than ours, {0}")]
    StaleEpoch(Epoch),
    #[error("this node has voted in that epoch")]
    AlreadyVoted,
    #[error("it is not the replica of a known primary")]
    NoPrimary,
    #[error("its primary has not failed")]
    PrimaryIsUp,
    #[error("this node has just voted for its sibling {0}")]
    BackingAnother(NodeId),
    #[error("node {0} has a newer claim to its slots")]
    StaleClaim(NodeId),
    #[error("its copy is from before its primary's term {0}")]
    OlderTerm(Term),
    #[error("its primary may still hold a lease from this node")]
    Vouched,
    #[error("most of the earlier voters have not answered since a new shard got slots")]
    NewSeats,
    #[error("it has failed, and a replica may be about to replace it")]
    Failed,
}

impl Voter {
    pub fn consider(&mut self, cx: &mut Context, link: LinkId, request: &Header) {
        self.decide(cx, link, request, cx.now + DEFERRAL);
    }

    pub fn advance(&mut self, cx: &mut Context) {
        if let Some((link, request, until)) = self.deferred.take() {
            self.decide(cx, link, &request, until);
        }
    }

    fn decide(&mut self, cx: &mut Context, link: LinkId, request: &Header, until: Time) {
        if !cx.view.may_have_a_seat() {
            return;
        }
        let (candidate, epoch) = (request.sender, request.current_epoch);
        self.backed.retain(|_, backing| backing.until > cx.now);
        match self.check(cx, request) {
            Ok(primary) => {
                info!("Voting for node {candidate} in epoch {epoch}");
                cx.view.last_vote_epoch = epoch;
                cx.view.promises.insert(cx.view[primary].shard, epoch);
                cx.pending.lease = true;
                // A vote that a crash could erase could be given twice.
                cx.commit();
                cx.send_on(link, Body::Vote);
                // Long enough for the winner to be heard, yet a split vote costs little.
                let until = cx.now + (2 * cx.config.node_timeout).min(2000);
                let reign = request.config_epoch;
                if self.backed.get(&primary).is_none_or(|backing| backing.reign != reign) {
                    self.backed.insert(primary, Backing { candidate, reign, until });
                }
            }
            Err(Refusal::Vouched | Refusal::NewSeats) if !cx.reached(until) => {
                self.deferred = Some((link, request.clone(), until));
            }
            Err(refusal) => {
                info!("Not voting for node {candidate} in epoch {epoch}: {refusal}");
                claims::correct(cx, link, request);
            }
        }
    }

    /// A primary votes at most once per epoch, so two replicas cannot both win one.
    fn check(&self, cx: &Context, request: &Header) -> Result<NodeId, Refusal> {
        if request.current_epoch < cx.view.current_epoch {
            return Err(Refusal::StaleEpoch(cx.view.current_epoch));
        }
        if request.current_epoch <= cx.view.last_vote_epoch && cx.keeps(Guard::OneVote) {
            return Err(Refusal::AlreadyVoted);
        }
        let primary =
            cx.view.get(request.primary.unwrap_or(request.sender)).ok_or(Refusal::NoPrimary)?;
        if primary.id == request.sender {
            check_incumbent(cx, primary)?;
        } else if !request.manual {
            check_unasked(cx, primary, request)?;
        }
        if let Some(backing) = self.backed.get(&primary.id)
            && backing.candidate != request.sender
            && backing.reign >= request.config_epoch
        {
            return Err(Refusal::BackingAnother(backing.candidate));
        }
        if let Some(&owner) = claims::newer_owners(cx, primary.id, request).first() {
            return Err(Refusal::StaleClaim(owner));
        }
        Ok(primary.id)
    }
}

/// For a primary that wants to stay one.
fn check_incumbent(cx: &Context, primary: &Member) -> Result<(), Refusal> {
    if !cx.view.slots.is_owner(primary.id) || !primary.knows_terms() {
        return Err(Refusal::NoPrimary);
    }
    if primary.is_failed() { Err(Refusal::Failed) } else { Ok(()) }
}

/// For a replica that stands without its primary's help, and without a person's order.
fn check_unasked(cx: &Context, primary: &Member, request: &Header) -> Result<(), Refusal> {
    let is_myself = primary.id == cx.view.my_id();
    let has_resigned =
        cx.stance.stuck || cx.stance.withholding && cx.stance.heir == Some(request.sender);
    if !(primary.is_failed() || is_myself && has_resigned) {
        return Err(Refusal::PrimaryIsUp);
    }
    let mark = request.mark.unwrap_or_default();
    // A node of commit 3fd6dcf names no term, but says when it follows the stream.
    let is_deposed =
        cx.view[request.sender].contact.is_deposed && !mark.linked && primary.term != Term::NONE;
    if mark.term.map_or(is_deposed, |term| term < primary.term) && cx.keeps(Guard::Term) {
        return Err(Refusal::OlderTerm(primary.term));
    }
    if !is_myself && cx.now < lease::vouched_until(cx, primary, mark.linked) {
        return Err(Refusal::Vouched);
    }
    if !cx.seats.are_established() {
        return Err(Refusal::NewSeats);
    }
    Ok(())
}

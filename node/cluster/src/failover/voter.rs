//! A primary's side of an election.

use std::collections::BTreeMap;

use tracing::info;

use crate::context::Context;
use crate::wire::{Body, Header};
use crate::{Epoch, LinkId, NodeId, Time, claims};

#[derive(Debug, Default)]
pub(crate) struct Voter {
    /// For each primary, the replica that we lately backed to replace it.
    backed: BTreeMap<NodeId, Backing>,
    #[cfg(feature = "sabotage")]
    pub votes_again: bool,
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
}

impl Voter {
    pub fn consider(&mut self, cx: &mut Context, link: LinkId, request: &Header) {
        if !cx.view.is_voter() {
            return;
        }
        let (candidate, epoch) = (request.sender, request.current_epoch);
        self.backed.retain(|_, backing| backing.until > cx.now);
        match self.check(cx, request) {
            Ok(primary) => {
                info!("Voting for node {candidate} in epoch {epoch}");
                cx.view.last_vote_epoch = epoch;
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
        let has_voted = request.current_epoch <= cx.view.last_vote_epoch;
        #[cfg(feature = "sabotage")]
        let has_voted = has_voted && !self.votes_again;
        if has_voted {
            return Err(Refusal::AlreadyVoted);
        }
        let primary = request.primary.and_then(|id| cx.view.get(id)).ok_or(Refusal::NoPrimary)?;
        if !primary.is_failed() && !request.manual {
            return Err(Refusal::PrimaryIsUp);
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

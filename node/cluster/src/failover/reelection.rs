//! A primary that voters have backed a successor to must be elected again before it serves.
//!
//! That successor may have won and not yet said so. The new term makes its claim worthless, however
//! late it arrives.

use std::collections::BTreeSet;

use tracing::{info, warn};

use crate::context::Context;
use crate::wire::{Body, Header};
use crate::{Epoch, Millis, NodeId, Time, claims, lease};

const FIRST_PAUSE: Millis = 150;

#[derive(Debug, Default)]
pub(crate) struct Reelection {
    ballot: Option<(Epoch, BTreeSet<NodeId>)>,
    attempts: u32,
    next_attempt: Time,
}

impl Reelection {
    pub fn advance(&mut self, cx: &mut Context, is_needed: bool) {
        if !is_needed {
            *self = Reelection::default();
            return;
        }
        if self.attempts == 0 {
            // The winner, if there is one, is usually heard at once.
            (self.attempts, self.next_attempt) = (1, cx.now + FIRST_PAUSE);
        }
        if cx.reached(self.next_attempt) {
            self.stand(cx);
        }
        let Some((epoch, votes)) = &mut self.ballot else { return };
        votes.retain(|&voter| cx.view.slots.is_owner(voter));
        if lease::excludes_rivals(cx, votes.len() + lease::tacit_votes(cx, votes)) {
            warn!("Staying the primary in epoch {epoch}");
            claims::take_epoch(cx, cx.view.myself().config_epoch.max(*epoch));
            claims::begin_term(cx, cx.view.myself().term.succeeded(*epoch));
            *self = Reelection::default();
        }
    }

    pub fn count_vote(&mut self, vote: &Header) {
        if let Some((_, votes)) =
            self.ballot.as_mut().filter(|(epoch, _)| *epoch == vote.current_epoch)
        {
            votes.insert(vote.sender);
        }
    }

    fn stand(&mut self, cx: &mut Context) {
        let epoch = cx.view.current_epoch.plus(1);
        info!(
            "Standing to stay the primary in epoch {epoch}, since a replica may have been elected"
        );
        (cx.view.current_epoch, cx.view.last_vote_epoch) = (epoch, epoch);
        cx.commit();
        for (id, link) in cx.connected_peers() {
            if cx.view.slots.is_owner(id) {
                cx.send_on(link, Body::VoteRequest);
            }
        }
        // A replica's word that it is not standing counts only from now on.
        lease::renew(cx);
        let pause = (FIRST_PAUSE << self.attempts.min(8)).min(cx.config.node_timeout.max(1000) / 2);
        self.next_attempt = cx.now + pause + cx.random.below(pause);
        (self.ballot, self.attempts) = (Some((epoch, BTreeSet::new())), self.attempts + 1);
        cx.reached(self.next_attempt);
    }
}

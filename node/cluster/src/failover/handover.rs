//! A primary that is about to stop gives its slots to its best replica.

use std::cmp::Reverse;

use tracing::{info, warn};

use super::manual::WritePause;
use crate::context::Context;
use crate::wire::Body;
use crate::{Effect, HandoverOutcome, Member, Millis, NodeId, Time, heartbeat};

/// How long a slow replica may delay the choice among the others.
const SURVEY: Millis = 200;
const REPEAT: Millis = 500;

/// Finds the freshest replica, and asks it to start a manual failover until it has won.
#[derive(Debug)]
pub(crate) struct Succession {
    since: Time,
    asked: Option<(NodeId, Time)>,
}

impl Succession {
    pub fn start(cx: &mut Context) -> Succession {
        // The offsets that we know are as old as the last heartbeats.
        for replica in my_replicas(cx).map(|replica| replica.id).collect::<Vec<_>>() {
            heartbeat::ping(cx, replica);
        }
        Succession { since: cx.now, asked: None }
    }

    fn advance(&mut self, cx: &mut Context, pause: &WritePause) {
        let surveyed = heirs(cx).all(|heir| heir.contact.heard >= self.since);
        if !surveyed && !cx.reached(self.since + SURVEY) {
            return;
        }
        // Changing our mind while the first choice is at work would start a second failover.
        let chosen = pause.replica(cx).or(self.asked.map(|(heir, _)| heir));
        let merit = |heir: &&Member| {
            let linked = heir.contact.mark.is_some_and(|mark| mark.linked);
            let answered = heir.contact.heard >= self.since;
            let progress = (heir.position().map(|position| position.term), heir.offset);
            (linked, Some(heir.id) == chosen, answered, progress, Reverse(heir.id))
        };
        let best = heirs(cx).filter(|heir| heir.has_copy()).max_by_key(merit);
        best.map(|heir| heir.id).into_iter().for_each(|heir| self.ask(cx, heir));
    }

    pub fn ask(&mut self, cx: &mut Context, heir: NodeId) {
        let due = self.asked.is_none_or(|(asked, at)| asked != heir || cx.reached(at + REPEAT));
        if due && cx.send_to(heir, Body::TakeOver) {
            info!("Asking node {heir} to take over");
            self.asked = Some((heir, cx.now));
        }
    }
}

fn my_replicas(cx: &Context) -> impl Iterator<Item = &Member> + Clone {
    cx.view.replicas_of(cx.view.my_id())
}

/// The replicas that can be asked. A stock server has no message for it.
fn heirs(cx: &Context) -> impl Iterator<Item = &Member> {
    my_replicas(cx).filter(|replica| {
        let staying = replica.contact.mark.is_some_and(|mark| !mark.leaving);
        staying && replica.is_up() && !replica.no_failover
    })
}

#[derive(Debug, Default)]
pub(crate) struct Handover {
    running: Option<(Succession, Time)>,
}

impl Handover {
    pub fn start(&mut self, cx: &mut Context, timeout: Millis) {
        cx.stance.leaving = true;
        cx.pending.announce = true;
        if !cx.view.keeps_keys() {
            cx.effect(Effect::HandoverEnded(HandoverOutcome::NotNeeded));
        } else if self.running.is_none() {
            self.running = Some((Succession::start(cx), cx.now + timeout));
        }
    }

    /// The shutdown has been called off.
    pub fn cancel(&mut self, cx: &mut Context) {
        self.running = None;
        cx.pending.announce |= std::mem::take(&mut cx.stance.leaving);
    }

    pub fn advance(&mut self, cx: &mut Context, pause: &WritePause) {
        let Some((succession, deadline)) = &mut self.running else { return };
        let present = |&id: &NodeId| cx.view[id].is_up() && !cx.view[id].contact.gone;
        let outcome = if !cx.view.keeps_keys() {
            cx.view
                .myself()
                .primary()
                .map_or(HandoverOutcome::NotNeeded, HandoverOutcome::HandedOver)
        } else if heirs(cx).next().is_none() || cx.stance.withholding {
            HandoverOutcome::NoReplica
        } else if cx.view.slots.owners().filter(present).count() < cx.view.slots.quorum() {
            HandoverOutcome::NoQuorum
        } else if cx.reached(*deadline) {
            warn!("No replica took over in time");
            HandoverOutcome::TimedOut
        } else {
            return succession.advance(cx, pause);
        };
        self.running = None;
        cx.effect(Effect::HandoverEnded(outcome));
    }
}

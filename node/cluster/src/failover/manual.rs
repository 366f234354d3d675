//! Manual failover: the primary pauses its writes, the replica catches up, and then it stands.

use tracing::{info, warn};

use crate::context::Context;
use crate::wire::{Body, Header};
use crate::{Effect, Millis, NodeId, Position, Time, heartbeat, lease};

/// How long the replica tries.
const TIMEOUT: Millis = 5000;
/// The pause outlasts the attempt, so that no write is taken while the replica can still win.
const PAUSE: Millis = 2 * TIMEOUT;

/// The replica's side.
#[derive(Debug, Default)]
pub(crate) struct ManualFailover {
    attempt: Option<Attempt>,
}

#[derive(Debug)]
struct Attempt {
    primary: NodeId,
    deadline: Time,
    stage: Stage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// The request waits for a link to the primary.
    Unsent,
    Asked,
    /// The primary has paused here. Only one that is down can be behind its replica: of one that
    /// serves, a later term has forked from its history.
    CatchingUp {
        end: Position,
        is_down: bool,
    },
    /// The same, for a primary that names no term. Its offset means something only to a replica
    /// that reads its stream, unless it is down and so feeds nobody.
    CatchingUpByOffset {
        offset: u64,
        is_down: bool,
    },
    Forced,
}

impl ManualFailover {
    /// A second request joins the attempt that is under way.
    pub fn start(&mut self, cx: &Context, primary: NodeId, forced: bool) {
        if forced || self.attempt.as_ref().is_none_or(|attempt| attempt.primary != primary) {
            info!("Starting a manual failover of node {primary}");
            let stage = if forced { Stage::Forced } else { Stage::Unsent };
            self.attempt = Some(Attempt { primary, deadline: cx.now + TIMEOUT, stage });
        }
    }

    pub fn is_running(&self) -> bool {
        self.attempt.is_some()
    }

    pub fn hear(&mut self, header: &Header) {
        if let Some(attempt) = &mut self.attempt
            && header.paused
            && header.sender == attempt.primary
            && !matches!(attempt.stage, Stage::Unsent | Stage::Forced)
        {
            let (offset, is_down) = (header.offset, header.cluster_down);
            attempt.stage = match header.mark.and_then(|mark| mark.term) {
                Some(term) => Stage::CatchingUp { end: Position { term, offset }, is_down },
                None => Stage::CatchingUpByOffset { offset, is_down },
            };
        }
    }

    /// Returns whether the replica may stand.
    pub fn advance(&mut self, cx: &mut Context) -> bool {
        self.attempt.take_if(|attempt| cx.view.myself().primary() != Some(attempt.primary));
        if let Some(attempt) = self.attempt.take_if(|attempt| cx.reached(attempt.deadline)) {
            warn!("The manual failover of node {} timed out", attempt.primary);
        }
        let Some(attempt) = &mut self.attempt else { return false };
        if attempt.stage == Stage::Unsent && cx.send_to(attempt.primary, Body::PauseRequest) {
            attempt.stage = Stage::Asked;
        }
        let mark = cx.mark();
        match attempt.stage {
            Stage::Unsent | Stage::Asked => false,
            Stage::CatchingUp { end, .. } if end == Position::default() => {
                mark.has_copy || mark.has_unplaced_keys
            }
            Stage::CatchingUp { end, is_down } => {
                let ours = cx.position();
                mark.has_copy && ours >= end && (ours.term == end.term || is_down)
            }
            Stage::CatchingUpByOffset { offset, is_down } => {
                mark.has_copy && cx.offset() >= offset && (mark.linked || is_down)
            }
            Stage::Forced => true,
        }
    }
}

/// The primary's side.
#[derive(Debug, Default)]
pub(crate) struct WritePause {
    current: Option<Pause>,
}

#[derive(Debug)]
struct Pause {
    replica: NodeId,
    since: Time,
    last_told: Time,
}

impl WritePause {
    /// The replica whose attempt may still succeed.
    pub fn replica(&self, cx: &Context) -> Option<NodeId> {
        let pause = self.current.as_ref().filter(|pause| cx.now.since(pause.since) < TIMEOUT)?;
        cx.view.get(pause.replica).filter(|replica| !replica.contact.gone).map(|replica| replica.id)
    }

    pub fn request(&mut self, cx: &mut Context, request: &Header) {
        let replica = request.sender;
        if !cx.view.myself().is_primary() || request.primary != Some(cx.view.my_id()) {
            return;
        }
        // An earlier release compares offsets, whatever their terms.
        let is_blind = request.mark.is_some_and(|mark| mark.term.is_none() && !mark.linked);
        let may_lack_writes =
            if cx.stance.withholding { cx.stance.heir != Some(replica) } else { is_blind };
        if may_lack_writes {
            return info!("Ignoring the manual failover of node {replica}, which may lack writes");
        }
        if let Some(first) = self.replica(cx).filter(|&first| first != replica) {
            info!("Ignoring the manual failover of node {replica}: node {first} asked first");
            return;
        }
        info!("Pausing writes for the manual failover of node {replica}");
        self.current = Some(Pause { replica, since: cx.now, last_told: Time::ZERO });
        cx.stance.paused_for = None;
        cx.pending.lease = true;
        cx.effect(Effect::PauseWrites(PAUSE));
    }

    pub fn is_on(&self) -> bool {
        self.current.is_some()
    }

    pub fn end(&self) -> Option<Time> {
        self.current.as_ref().map(|pause| pause.since + PAUSE)
    }

    /// The data side has stopped writing here.
    pub fn confirm(&mut self, cx: &mut Context, position: Position) {
        if let (Some(replica), Some(pause)) = (self.replica(cx), &mut self.current) {
            cx.stance.paused_for = Some((replica, position));
            pause.last_told = Time::ZERO;
        }
    }

    /// Runs after a change of role has been given to the data side, so that the writes that were
    /// held are redirected and not executed.
    pub fn advance(&mut self, cx: &mut Context) {
        // An offset offered late in the pause could start an election that outlasts it.
        if self.replica(cx).is_none() {
            cx.stance.paused_for = None;
        }
        let Some(pause) = &mut self.current else { return };
        if !cx.view.myself().is_primary() || cx.reached(pause.since + PAUSE) {
            self.current = None;
            cx.stance.paused_for = None;
            cx.effect(Effect::Unpause);
            // The replica may have won unheard.
            lease::renew(cx);
        } else if cx.stance.paused_for.is_some() && cx.reached(pause.last_told + 100) {
            pause.last_told = cx.now;
            heartbeat::ping(cx, pause.replica);
        }
    }
}

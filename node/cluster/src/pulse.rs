//! A heartbeat means service: a primary whose data thread stands still gives up its shard.

use tracing::{info, warn};

use crate::context::Context;
use crate::wire::Body;
use crate::{Guard, Millis, Time, lease};

/// The data side beats about every 100 ms, which a short node timeout must allow for.
const LEAST_PATIENCE: Millis = 500;
const REPEAT: Millis = 1000;

#[derive(Debug, Default)]
pub(crate) struct Pulse {
    beats: u64,
    /// For how long this side has been running without a beat from the other.
    silence: Millis,
    resigned: Time,
}

impl Pulse {
    pub fn feel(&mut self, beats: u64) {
        if std::mem::replace(&mut self.beats, beats) != beats {
            self.silence = 0;
        }
    }

    /// Time counts in ticks, so a process that stood still as a whole is not held to it.
    pub fn tick(&mut self, cx: &mut Context, span: Millis) {
        self.silence += span;
        let is_stuck = self.beats > 0
            && self.silence > cx.config.node_timeout.max(LEAST_PATIENCE)
            && cx.keeps(Guard::Pulse);
        if std::mem::replace(&mut cx.stance.stuck, is_stuck) != is_stuck {
            match is_stuck {
                true => warn!("The data thread has stood still for the node timeout"),
                false => info!("The data thread runs again"),
            }
            cx.pending.announce = true;
            lease::renew(cx);
        }
        if is_stuck && cx.view.is_voter() && cx.now.since(self.resigned) >= REPEAT {
            self.resigned = cx.now;
            cx.broadcast(&Body::Fail(cx.view.my_id()));
        }
    }
}

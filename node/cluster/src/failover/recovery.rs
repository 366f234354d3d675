//! A restarted primary makes sure that it has not lost what its replicas still hold.
//!
//! If it came back empty before anyone missed it, it would otherwise serve an empty shard and then
//! wipe the replicas by feeding them.

use tracing::{info, warn};

use super::handover::{Succession, my_replicas};
use super::manual::WritePause;
use crate::context::Context;
use crate::wire::Body;
use crate::{Member, Millis, Time};

/// How long a primary that has data waits for its replicas to say that they have more.
const PATIENCE: Millis = 2000;

#[derive(Debug)]
pub(crate) enum Recovery {
    /// The files are being read. Only a node that started with slots has anything to check.
    Loading {
        had_slots: bool,
    },
    Checking(Check),
    Done,
}

#[derive(Debug)]
pub(crate) struct Check {
    has_data: bool,
    since: Time,
    succession: Succession,
    /// When we last asked the cluster to treat this node as failed.
    resigned: Time,
}

impl Recovery {
    /// Whether the node must neither serve its slots nor feed replicas.
    pub fn is_withholding(&self) -> bool {
        matches!(self, Recovery::Loading { had_slots: true } | Recovery::Checking(_))
    }

    pub fn loaded(&mut self, cx: &mut Context, has_data: bool) {
        let Recovery::Loading { had_slots } = *self else { return };
        cx.stance.loading = false;
        cx.pending.announce = true;
        cx.changed();
        *self = Recovery::Done;
        if had_slots && cx.view.is_voter() {
            if !has_data && my_replicas(cx).next().is_some() {
                warn!(
                    "This primary restarted without data. It will not serve until a replica takes \
                     over, or each is found empty. CLUSTER FORGET any that is gone for good."
                );
            }
            let succession = Succession::start(cx);
            let check = Check { has_data, since: cx.now, succession, resigned: Time::ZERO };
            *self = Recovery::Checking(check);
        }
    }

    pub fn advance(&mut self, cx: &mut Context, pause: &WritePause) {
        let Recovery::Checking(check) = self else { return };
        if cx.view.is_voter() && check.must_wait(cx, pause) {
            return;
        }
        if cx.view.is_voter() {
            info!("No replica has more data than this primary");
        } else if !check.has_data {
            // An empty dataset must not pass for a copy of the shard.
            cx.pending.shard_changed = true;
            cx.replication.changed_shard();
        }
        *self = Recovery::Done;
        cx.changed();
    }
}

impl Check {
    fn must_wait(&mut self, cx: &mut Context, pause: &WritePause) -> bool {
        let answered = |replica: &Member| {
            replica.contact.heard != Time::ZERO && !replica.contact.mark.is_some_and(|m| m.loading)
        };
        // Data without an offset, as from an append-only file, cannot be compared and is trusted.
        let ahead = |replica: &&Member| match (self.has_data, cx.offset()) {
            (false, _) => replica.has_copy(),
            (true, 0) => false,
            (true, ours) => replica.offset > ours && replica.could_stand(),
        };
        let Some(best) = my_replicas(cx).filter(ahead).max_by_key(|replica| replica.offset) else {
            let all_answered = my_replicas(cx).all(answered);
            return !(all_answered || self.has_data && cx.reached(self.since + PATIENCE));
        };
        if best.contact.mark.is_some() {
            self.succession.advance(cx, pause);
        } else if cx.reached(self.resigned + 1000) {
            // A stock replica stands only when its primary has failed.
            self.resigned = cx.now;
            cx.broadcast(&Body::Fail(cx.view.my_id()));
        }
        true
    }
}

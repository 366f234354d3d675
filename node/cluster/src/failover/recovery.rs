//! A restarted primary makes sure that it has not lost what its replicas still hold.
//!
//! If it came back with less before anyone missed it, it would otherwise serve old data and then
//! wipe the replicas by feeding them. A member that has not answered may hold the only copy.

use tracing::info;

use super::handover::Succession;
use crate::context::Context;
use crate::wire::Body;
use crate::{Files, Guard, Member, Millis, NodeId, Position, Term, Time, claims};

/// How long a primary whose files are whole waits for a replica that is out of reach.
const PATIENCE: Millis = 2000;

#[derive(Debug)]
pub(crate) enum Recovery {
    /// The files are being read. Only a node that started with slots has anything to check.
    Loading {
        predecessors: Vec<NodeId>,
    },
    Checking(Check),
    Done,
}

#[derive(Debug)]
pub(crate) struct Check {
    files: Files,
    since: Time,
    succession: Succession,
    /// When we last asked the cluster to treat this node as failed.
    resigned: Time,
    /// A member that may have more, and has not said.
    awaited: Option<NodeId>,
    /// The members that were not known to have followed this primary when it stopped.
    predecessors: Vec<NodeId>,
}

impl Recovery {
    pub fn new(cx: &Context) -> Recovery {
        let predecessors = cx.view.mates().filter(|mate| mate.is_primary());
        Recovery::Loading { predecessors: predecessors.map(|mate| mate.id).collect() }
    }

    pub fn loaded(&mut self, cx: &mut Context, mut files: Files) {
        let Recovery::Loading { predecessors } = self else { return };
        cx.stance.loading = false;
        cx.pending.announce = true;
        cx.changed();
        // They may be whole, and from an earlier life of this primary.
        if files == Files::Whole && cx.position().term != cx.view.myself().term {
            files = Files::Partial;
        }
        let (since, succession) = (cx.now, Succession::start(cx));
        *self = Recovery::Checking(Check {
            files,
            since,
            succession,
            resigned: Time::ZERO,
            awaited: None,
            predecessors: std::mem::take(predecessors),
        });
    }

    pub fn awaited(&self) -> Option<NodeId> {
        if let Recovery::Checking(check) = self { check.awaited } else { None }
    }

    pub fn advance(&mut self, cx: &mut Context) {
        let Recovery::Checking(check) = self else { return };
        if cx.stance.withholding && cx.view.keeps_keys() {
            if check.must_wait(cx) {
                return;
            }
            info!("No replica has more data than this primary");
        }
        let myself = cx.view.myself();
        if myself.is_primary() {
            // A successor's term is not ours to go on in.
            let replicas = cx.view.mates().filter(|mate| mate.contact.follows == Some(myself.id));
            let known = replicas.filter_map(Member::position).map(|it| it.term);
            let latest = known.fold(myself.term.max(cx.position().term), Term::max);
            let first = Term::first(myself.config_epoch);
            claims::begin_term(
                cx,
                match myself.term {
                    // Without slots, whatever data it has is of no shard's history.
                    Term::NONE if !cx.view.is_voter() => first,
                    Term::NONE => first.max(latest.restarted()),
                    _ => latest.restarted(),
                },
            );
        }
        (cx.stance.withholding, cx.stance.heir) = (false, None);
        *self = Recovery::Done;
        cx.changed();
    }
}

impl Check {
    fn must_wait(&mut self, cx: &mut Context) -> bool {
        let me = cx.view.my_id();
        let is_heard = |mate: &Member| mate.contact.heard != Time::ZERO && mate.is_up();
        let has_answered = |mate: &Member| {
            is_heard(mate)
                && mate.contact.follows == Some(me)
                && !mate.contact.mark.is_some_and(|it| it.loading)
        };
        let is_patient = self.files != Files::Whole && cx.keeps(Guard::Patience)
            || !cx.reached(self.since + PATIENCE);
        // Whole files are no reason to go on once another has been elected.
        let is_in_later_term = |mate: &Member| {
            mate.position().is_some_and(|theirs| theirs.term.supersedes(cx.view.myself().term))
        };
        let silent = cx
            .view
            .mates()
            .find(|mate| !has_answered(mate) && (is_patient || is_in_later_term(mate)));
        let ahead = cx.view.mates().filter(|mate| has_answered(mate) && self.is_behind(cx, mate));
        let best =
            ahead.max_by_key(|replica| (replica.has_copy(), replica.position(), replica.offset));
        // One that has kept up with our last term has all that any replica has confirmed.
        // But without other voters, nobody could tell that a silent member has been promoted.
        let has_witnesses = cx.view.slots.owners().any(|owner| owner != me);
        let best =
            best.filter(|best| silent.is_none() || has_witnesses && cx.view.could_succeed(best));
        let awaited = silent.filter(|_| best.is_none()).map(|mate| mate.id);
        let best = best.map(|best| (best.id, best.is_slotwise()));
        self.awaited = awaited;
        cx.stance.heir = best.map(|(id, _)| id);
        match best {
            None => return awaited.is_some(),
            Some((heir, true)) => self.succession.ask(cx, heir),
            // A stock replica stands only when its primary has failed.
            Some(_) if cx.reached(self.resigned + 1000) => {
                self.resigned = cx.now;
                cx.broadcast(&Body::Fail(me));
            }
            Some(_) => {}
        }
        true
    }

    fn is_behind(&self, cx: &Context, replica: &Member) -> bool {
        if self.files == Files::Empty {
            return replica.has_copy()
                || replica.contact.mark.is_some_and(|it| it.has_unplaced_keys);
        }
        let (ours, has_term) = (cx.position(), cx.view.myself().term != Term::NONE);
        let is_ahead = match replica.position().filter(|theirs| theirs.term != Term::NONE) {
            // It would have dropped its term, had it synced with a primary that had none.
            Some(_) if !has_term => false,
            Some(theirs) => theirs > ours || self.files == Files::Uncounted && theirs == ours,
            // Its offset may be of another history, and certainly is if it could have named our term.
            None if has_term
                && ours.term != Term::NONE
                && (self.files == Files::Whole || replica.knows_terms()) =>
            {
                false
            }
            None if self.predecessors.contains(&replica.id) => false,
            // Without terms, data that has no offset cannot be compared, and is trusted.
            None => ours != Position::default() && replica.offset > ours.offset,
        };
        is_ahead && replica.has_copy()
    }
}

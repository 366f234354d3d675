//! Who counts towards a majority.
//!
//! A shard gains a vote with its first slot, and nobody is asked. Two that did so on the small side
//! of a partition would make a majority of it. So until most of the earlier voters have been in
//! touch, a lease needs a majority with the new seats and also one without them, and a voter gives
//! no vote that nobody has asked for by hand.

use std::collections::BTreeSet;

use crate::{Member, ShardId, Time, View};

#[derive(Debug, Default)]
pub(crate) struct Seats {
    /// The shards that had slots at the last review, and how many slots that were.
    seen: (BTreeSet<ShardId>, usize),
    /// The seats that are not established yet, and when the last of them was first seen.
    new: BTreeSet<ShardId>,
    since: Time,
}

impl Seats {
    /// `confirmed` gives the time of the last ping that a voter has answered. Returns whether there
    /// is a new seat.
    pub fn review(&mut self, view: &View, now: Time, confirmed: impl Fn(&Member) -> Time) -> bool {
        let present = view.slots.owners().map(|id| view[id].shard).collect();
        let (before, assigned) =
            std::mem::replace(&mut self.seen, (present, view.slots.assigned()));
        // Slots that had no owner go to a cluster that is being made, or that this node is joining.
        let has_grown = self.seen.0.len() > before.len() && self.seen.1 <= assigned;
        if has_grown {
            self.new.extend(self.seen.0.difference(&before));
            self.since = now;
        }
        if !self.new.is_empty() && self.majority_of_established(view, &confirmed) >= self.since {
            self.new.clear();
        }
        has_grown && !self.new.is_empty()
    }

    pub fn are_established(&self) -> bool {
        self.new.is_empty()
    }

    /// The latest time that most voters have reached, by each way of counting them.
    pub fn majority(&self, view: &View, reached: impl Fn(&Member) -> Time) -> Time {
        let of_all = majority(view, |_| true, &reached);
        if self.new.is_empty() {
            of_all
        } else {
            of_all.min(self.majority_of_established(view, &reached))
        }
    }

    fn majority_of_established(&self, view: &View, reached: &impl Fn(&Member) -> Time) -> Time {
        majority(view, |voter| !self.new.contains(&voter.shard), reached)
    }
}

/// This node is on its own side at all times.
fn majority(
    view: &View,
    counts: impl Fn(&Member) -> bool,
    reached: &impl Fn(&Member) -> Time,
) -> Time {
    let voters = view.slots.owners().map(|id| &view[id]).filter(|voter| counts(voter));
    let time = |voter: &Member| if voter.id == view.my_id() { Time::NEVER } else { reached(voter) };
    let mut times: Vec<_> = voters.map(time).collect();
    match times.len() {
        0 => Time::NEVER,
        count => *times.select_nth_unstable_by(count / 2, |a, b| b.cmp(a)).1,
    }
}

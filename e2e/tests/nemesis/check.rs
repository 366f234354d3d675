//! Judges a ledger's list by what its client was told. No verdict depends on how long anything took.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Outcome {
    /// `length` is the list's, with this write. `confirmed` is whether WAIT counted every replica.
    Acknowledged {
        length: usize,
        confirmed: bool,
    },
    Refused,
    /// There was no reply, so it may be applied or not, and even after later writes.
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub struct Attempt {
    pub number: u64,
    pub member: usize,
    pub began: Instant,
    pub ended: Instant,
    pub outcome: Outcome,
}

/// Which acknowledged writes of a round must survive it.
#[derive(Clone, Copy, Debug)]
pub enum Promise {
    Everything,
    /// Those that WAIT confirmed on every replica.
    Confirmed,
    /// Also all that began after a crash was over.
    ConfirmedAndSince(Instant),
    /// Also all that this member acknowledged.
    ConfirmedAndBy(usize),
    /// Only those confirmed by then, because the nemesis may have destroyed every copy of the rest.
    ConfirmedBefore(Instant),
}

impl Promise {
    fn covers(self, attempt: &Attempt) -> bool {
        let Outcome::Acknowledged { confirmed, .. } = attempt.outcome else { return false };
        match self {
            Promise::Everything => true,
            Promise::Confirmed => confirmed,
            Promise::ConfirmedAndSince(time) => confirmed || attempt.began > time,
            Promise::ConfirmedAndBy(member) => confirmed || attempt.member == member,
            Promise::ConfirmedBefore(time) => confirmed && attempt.ended < time,
        }
    }
}

/// `before` is the list at the start of the round, and `list` at its end.
pub fn judge(before: &[u64], list: &[u64], attempts: &[Attempt], promise: &Promise) -> Vec<String> {
    let Some(added) = list.strip_prefix(before) else {
        let kept = before.iter().zip(list).take_while(|(old, new)| old == new).count();
        return vec![format!("of {} writes that every copy had, {kept} are left", before.len())];
    };
    let lengths: HashMap<u64, usize> = added.iter().copied().zip(before.len() + 1..).collect();
    let sent: HashSet<u64> = attempts.iter().map(|attempt| attempt.number).collect();
    let mut faults = Vec::new();
    if lengths.len() < added.len() {
        faults.push("a write was applied twice".into());
    }
    if let Some(number) = added.iter().find(|number| !sent.contains(number)) {
        faults.push(format!("write {number} is back from an earlier round"));
    }
    let mut forbid = |what: &str, is_wrong: &dyn Fn(&Attempt, Option<usize>) -> bool| {
        let wrong: Vec<_> = attempts
            .iter()
            .filter(|each| is_wrong(each, lengths.get(&each.number).copied()))
            .collect();
        if let Some(Attempt { number, member, outcome, .. }) = wrong.first() {
            let count = wrong.len();
            faults.push(format!("{count} {what}, first {number} on member {member}: {outcome:?}"));
        }
    };
    forbid("promised writes are lost", &|attempt, found| {
        found.is_none() && promise.covers(attempt)
    });
    forbid("refused writes were applied", &|attempt, found| {
        found.is_some() && attempt.outcome == Outcome::Refused
    });
    // If only tails are lost, all that came before a surviving write survives with it.
    forbid("writes outlived what came before them", &|attempt, found| match attempt.outcome {
        Outcome::Acknowledged { length, .. } => found.is_some_and(|found| found != length),
        _ => false,
    });
    faults
}

pub fn summary<'a>(attempts: impl Iterator<Item = &'a Attempt>) -> String {
    let [mut acknowledged, mut waited, mut refused, mut unknown] = [0; 4];
    for attempt in attempts {
        match attempt.outcome {
            Outcome::Acknowledged { confirmed, .. } => {
                acknowledged += 1;
                waited += usize::from(confirmed);
            }
            Outcome::Refused => refused += 1,
            Outcome::Unknown => unknown += 1,
        }
    }
    format!(
        "{acknowledged} acknowledged ({waited} confirmed), {refused} refused, {unknown} unknown"
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After write 1 of an earlier round: 2 is confirmed, 3 and 4 are acknowledged, 5 is refused,
    /// and 6 has no reply.
    fn passes(list: &[u64], promise: Promise) -> bool {
        let acknowledged = |length, confirmed| Outcome::Acknowledged { length, confirmed };
        let outcomes = [
            acknowledged(2, true),
            acknowledged(3, false),
            acknowledged(4, false),
            Outcome::Refused,
            Outcome::Unknown,
        ];
        let now = Instant::now();
        let attempt =
            |(number, outcome)| Attempt { number, member: 0, began: now, ended: now, outcome };
        judge(&[1], list, &(2..).zip(outcomes).map(attempt).collect::<Vec<_>>(), &promise)
            .is_empty()
    }

    #[test]
    fn a_crash_may_lose_a_tail_and_a_planned_operation_may_not() {
        assert!(passes(&[1, 2, 3, 4], Promise::Everything));
        assert!(passes(&[1, 2, 3, 4, 6], Promise::Everything));
        assert!(passes(&[1, 2, 6], Promise::Confirmed));
        assert!(!passes(&[1, 2, 3], Promise::Everything));
        assert!(!passes(&[1, 2, 3], Promise::ConfirmedAndBy(0)));
    }

    #[test]
    fn nothing_excuses_a_hole_a_repeat_a_stranger_or_a_refused_write() {
        for list in [&[][..], &[1], &[1, 2, 4], &[1, 2, 6, 6], &[1, 2, 9], &[1, 2, 3, 4, 5]] {
            assert!(!passes(list, Promise::Confirmed), "{list:?}");
        }
    }
}

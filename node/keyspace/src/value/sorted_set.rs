//! Sorted sets: packed in order while small, and then a table beside a tree of ranks.

use std::ops::Range;

use super::members::Members;
use super::order::Order;
use super::packed::{self, Elements};
use super::{Form, Large, typed};
use crate::Entry;

/// A member and its score.
pub type Scored<'a> = (&'a [u8], f64);

typed!(SortedSet, SortedSet);

/// The table and the tree share each member's entry.
#[derive(Clone, Default)]
pub struct Indexed {
    scores: Members,
    order: Order<(f64, Entry)>,
}

impl Indexed {
    pub fn len(&self) -> usize {
        self.scores.len()
    }

    pub fn members(&self) -> &Members {
        &self.scores
    }

    pub fn memory(&self) -> usize {
        self.scores.memory() + self.len() * (size_of::<(f64, Entry)>() + 4)
    }

    pub fn repack(&mut self, cursor: u64) -> u64 {
        self.scores.repack(cursor, |old| {
            let (score, new) = (decode(old.bytes()), Entry::frozen(old.key(), old.bytes()));
            let rank = rank_in(&self.order, old.key(), score);
            self.order.remove(rank);
            self.order.insert(rank, (score, new.clone()));
            new
        })
    }

    fn insert(&mut self, member: &[u8], score: f64) {
        if let Some(old) = self.scores.get(member).map(decode) {
            self.order.remove(rank_in(&self.order, member, old));
        }
        let entry = Entry::frozen(member, trimmed(&score.to_be_bytes()));
        self.order.insert(rank_in(&self.order, member, score), (score, entry.clone()));
        self.scores.put(entry);
    }
}

fn rank_in(order: &Order<(f64, Entry)>, member: &[u8], score: f64) -> usize {
    order.partition_point(&|(other, name)| {
        *other < score || (*other == score && name.key() < member)
    })
}

/// Round scores end in zero bytes, which need not be stored.
fn trimmed(score: &[u8; 8]) -> &[u8] {
    &score[..8 - u64::from_be_bytes(*score).trailing_zeros() as usize / 8]
}

fn decode(stored: &[u8]) -> f64 {
    let bits = stored
        .iter()
        .zip((0..8).rev())
        .fold(0, |bits, (&byte, place)| bits | u64::from(byte) << (8 * place));
    f64::from_bits(bits)
}

fn scored((score, name): &(f64, Entry)) -> Scored<'_> {
    (name.key(), *score)
}

impl SortedSet {
    fn indexed(&self) -> Option<&Indexed> {
        if let Some(Large::SortedSet(indexed)) = self.0.as_large() { Some(indexed) } else { None }
    }

    fn elements(&self) -> Elements<'_> {
        Elements::new(self.0.bytes())
    }

    fn packed(&self) -> impl Iterator<Item = Scored<'_>> {
        self.elements().pairs().map(|(member, score)| (member, decode(score)))
    }

    pub fn count(&self) -> usize {
        self.indexed().map_or_else(|| self.elements().count() / 2, Indexed::len)
    }

    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match self.indexed() {
            Some(indexed) => indexed.scores.get(member).map(decode),
            None => self
                .elements()
                .pairs()
                .find(|(name, _)| *name == member)
                .map(|(_, score)| decode(score)),
        }
    }

    pub fn rank(&self, member: &[u8]) -> Option<usize> {
        match self.indexed() {
            Some(indexed) => Some(rank_in(&indexed.order, member, self.score(member)?)),
            None => self.elements().pairs().position(|(name, _)| name == member),
        }
    }

    /// How many of the lowest members satisfy `before`.
    pub fn partition_point(&self, before: impl Fn(Scored) -> bool) -> usize {
        match self.indexed() {
            Some(indexed) => indexed.order.partition_point(&|item| before(scored(item))),
            None => self.packed().take_while(|&item| before(item)).count(),
        }
    }

    /// The members in a range of ranks, from the lowest or from the highest.
    pub fn range(&self, ranks: Range<usize>, reversed: bool) -> impl Iterator<Item = Scored<'_>> {
        let rising = || self.packed().skip(ranks.start).take(ranks.len());
        let items = match (self.indexed(), reversed) {
            (Some(indexed), false) => {
                Form::Large(Form::Packed(indexed.order.rising(ranks.start).map(scored)))
            }
            (Some(indexed), true) => {
                Form::Large(Form::Large(indexed.order.falling(ranks.end).map(scored)))
            }
            (None, false) => Form::Packed(Form::Packed(rising())),
            (None, true) => {
                Form::Packed(Form::Large(rising().collect::<Vec<_>>().into_iter().rev()))
            }
        };
        items.take(ranks.len())
    }

    pub fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        self.range(0..self.count(), false)
    }

    /// Adds a member or changes its score, which must be a number.
    pub fn insert(&mut self, member: &[u8], score: f64) {
        if let Some(Large::SortedSet(indexed)) = self.0.as_large_mut() {
            return indexed.insert(member, score);
        }
        self.remove(member);
        if !packed::has_room(&self.0, self.count(), member.len()) {
            let mut indexed = Indexed::default();
            self.packed()
                .chain([(member, score)])
                .for_each(|(member, score)| indexed.insert(member, score));
            return self.0.make_large(Large::SortedSet(indexed));
        }
        // As in Redis, a small set knows no negative zero.
        let score = score + 0.0;
        let rank = self.partition_point(|(name, other)| (other, name) < (score, member));
        let gap = self.elements().span(2 * rank..2 * rank);
        packed::splice(&mut self.0, gap, &[member, trimmed(&score.to_be_bytes())]);
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        self.rank(member).map(|rank| self.remove_range(rank..rank + 1)).is_some()
    }

    pub fn remove_range(&mut self, ranks: Range<usize>) {
        if let Some(Large::SortedSet(indexed)) = self.0.as_large_mut() {
            for rank in ranks.rev() {
                indexed.scores.remove(indexed.order.remove(rank).1.key());
            }
            return;
        }
        let span = self.elements().span(2 * ranks.start..2 * ranks.end);
        packed::splice(&mut self.0, span, &[]);
    }

    pub fn random(&self) -> Option<Scored<'_>> {
        let rank = fastrand::usize(..self.count().max(1));
        self.range(rank..rank + 1, false).next()
    }

    /// Visits about `count` members, or all of a small set, and returns the next cursor.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(Scored<'a>)) -> u64 {
        let Some(indexed) = self.indexed() else {
            self.packed().for_each(visit);
            return 0;
        };
        indexed.scores.scan(cursor, count, |(member, score)| visit((member, decode(score))))
    }
}

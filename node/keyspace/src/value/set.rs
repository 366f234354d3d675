//! Sets: packed while small, and then a table.

use slotwise_resp::number::parse_int;

use super::members::Members;
use super::packed::{self, Elements};
use super::{Form, Large, typed};

typed!(Set, Set);

impl Set {
    fn members(&self) -> Option<&Members> {
        if let Some(Large::Set(members)) = self.0.as_large() { Some(members) } else { None }
    }

    fn elements(&self) -> Elements<'_> {
        Elements::new(self.0.bytes())
    }

    pub fn count(&self) -> usize {
        self.members().map_or_else(|| self.elements().count(), Members::len)
    }

    pub fn contains(&self, member: &[u8]) -> bool {
        match self.members() {
            Some(members) => members.get(member).is_some(),
            None => self.elements().any(|present| present == member),
        }
    }

    /// Returns whether the member is new.
    pub fn insert(&mut self, member: &[u8]) -> bool {
        if let Some(Large::Set(members)) = self.0.as_large_mut() {
            return members.insert(member, b"");
        }
        let Err(count) = self.elements().find(member, 1) else { return false };
        if !packed::has_room(&self.0, count, member.len()) {
            self.0
                .make_large(Large::Set(self.elements().map(|member| (member, &b""[..])).collect()));
            return self.insert(member);
        }
        // Redis lists a small set of integers in rising order, and applications come to expect it.
        let larger = |number| self.elements().position(|present| parse_int(present) > Some(number));
        let index = parse_int(member).and_then(larger).unwrap_or(count);
        let gap = self.elements().span(index..index);
        packed::splice(&mut self.0, gap, &[member]);
        true
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        if let Some(Large::Set(members)) = self.0.as_large_mut() {
            return members.remove(member);
        }
        self.elements().find(member, 1).map(|range| packed::splice(&mut self.0, range, &[])).is_ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        match self.members() {
            Some(members) => Form::Large(members.iter().map(|(member, _)| member)),
            None => Form::Packed(self.elements()),
        }
    }

    pub fn random(&self) -> Option<&[u8]> {
        match self.members() {
            Some(members) => members.random().map(|(member, _)| member),
            None => self.elements().nth(fastrand::usize(..self.count().max(1))),
        }
    }

    /// Visits about `count` members, or all of a small set, and returns the next cursor.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, mut visit: impl FnMut(&'a [u8])) -> u64 {
        let Some(members) = self.members() else {
            self.elements().for_each(visit);
            return 0;
        };
        members.scan(cursor, count, |(member, _)| visit(member))
    }
}

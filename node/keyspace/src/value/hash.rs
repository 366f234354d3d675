//! Hashes: packed in the order of insertion while small, and then a table.

use super::members::{Members, Pair};
use super::packed::{self, Elements};
use super::{Form, Large, typed};

typed!(Hash, Hash);

impl Hash {
    fn members(&self) -> Option<&Members> {
        if let Some(Large::Hash(members)) = self.0.as_large() { Some(members) } else { None }
    }

    fn elements(&self) -> Elements<'_> {
        Elements::new(self.0.bytes())
    }

    pub fn count(&self) -> usize {
        self.members().map_or_else(|| self.elements().count() / 2, Members::len)
    }

    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        match self.members() {
            Some(members) => members.get(field),
            None => {
                self.elements().pairs().find(|(name, _)| *name == field).map(|(_, value)| value)
            }
        }
    }

    /// Returns whether the field is new.
    pub fn insert(&mut self, field: &[u8], value: &[u8]) -> bool {
        if let Some(Large::Hash(members)) = self.0.as_large_mut() {
            return members.insert(field, value);
        }
        let (found, end) = (self.elements().find(field, 2), self.0.bytes().len());
        if !packed::has_room(&self.0, found.clone().err().unwrap_or(0), field.len() + value.len()) {
            self.0.make_large(Large::Hash(self.elements().pairs().collect()));
            return self.insert(field, value);
        }
        packed::splice(&mut self.0, found.clone().unwrap_or(end..end), &[field, value]);
        found.is_err()
    }

    pub fn remove(&mut self, field: &[u8]) -> bool {
        if let Some(Large::Hash(members)) = self.0.as_large_mut() {
            return members.remove(field);
        }
        self.elements().find(field, 2).map(|range| packed::splice(&mut self.0, range, &[])).is_ok()
    }

    pub fn iter(&self) -> impl Iterator<Item = Pair<'_>> {
        match self.members() {
            Some(members) => Form::Large(members.iter()),
            None => Form::Packed(self.elements().pairs()),
        }
    }

    pub fn random(&self) -> Option<Pair<'_>> {
        self.members().map_or_else(
            || self.iter().nth(fastrand::usize(..self.count().max(1))),
            Members::random,
        )
    }

    /// Visits about `count` fields, or all of a small hash, and returns the next cursor.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Pair<'a>)) -> u64 {
        let Some(members) = self.members() else {
            self.iter().for_each(visit);
            return 0;
        };
        members.scan(cursor, count, visit)
    }
}

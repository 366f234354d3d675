//! The six types of value. A small one is packed into its entry. A large one is made of pieces
//! that clones share, so cloning it is cheap and a later write copies only the piece that it hits.

mod chunk;
mod hash;
mod list;
mod members;
mod order;
mod packed;
mod set;
mod sorted_set;
pub mod stream;
mod string;

use std::collections::VecDeque;

pub use hash::Hash;
pub use list::{End, List};
pub(crate) use members::Members;
pub use set::Set;
pub use sorted_set::SortedSet;
pub use stream::Stream;
pub use string::Text;
pub(crate) use string::{LongString, MAX_INLINE_STRING};

use crate::{Entry, Kind};

#[derive(Clone)]
pub(crate) enum Large {
    String(LongString),
    List(list::Chunks),
    Set(Members),
    SortedSet(sorted_set::Indexed),
    Hash(Members),
    Stream(Box<stream::Log>),
}

impl Large {
    pub fn kind(&self) -> Kind {
        match self {
            Large::String(_) => Kind::String,
            Large::List(_) => Kind::List,
            Large::Set(_) => Kind::Set,
            Large::SortedSet(_) => Kind::SortedSet,
            Large::Hash(_) => Kind::Hash,
            Large::Stream(_) => Kind::Stream,
        }
    }

    pub fn memory(&self) -> usize {
        size_of::<Large>()
            + match self {
                Large::String(bytes) => bytes.capacity(),
                Large::List(chunks) => chunks.memory(),
                Large::Set(members) | Large::Hash(members) => members.memory(),
                Large::SortedSet(indexed) => indexed.memory(),
                Large::Stream(log) => log.memory(),
            }
    }

    pub fn members(&self) -> Option<&Members> {
        match self {
            Large::Set(members) | Large::Hash(members) => Some(members),
            Large::SortedSet(indexed) => Some(indexed.members()),
            Large::String(_) | Large::List(_) | Large::Stream(_) => None,
        }
    }

    /// Moves the piece at a cursor to new allocations, and returns the next cursor, or 0 at the end.
    pub fn repack(&mut self, cursor: u64) -> u64 {
        match self {
            // A longer string has its pages to itself.
            Large::String(bytes) if bytes.capacity() >= 2 * MAX_INLINE_STRING => 0,
            Large::String(bytes) => {
                *bytes = bytes.clone();
                0
            }
            Large::List(chunks) => chunks.repack(cursor),
            Large::Set(members) | Large::Hash(members) => members.repack(cursor, Entry::clone),
            Large::SortedSet(indexed) => indexed.repack(cursor),
            Large::Stream(log) => log.repack(cursor),
        }
    }

    /// What a snapshot is likely to keep alive for itself by holding this value.
    pub fn copied_on_write(&self) -> usize {
        match self {
            Large::String(bytes) => bytes.len(),
            _ => packed::MAX_BYTES,
        }
    }

    pub fn is_slow_to_free(&self) -> bool {
        self.memory() > if self.kind() == Kind::String { 4 << 20 } else { 64 << 10 }
    }
}

/// Replaces the piece at a cursor, and returns the next cursor, or 0 at the end.
fn renew_piece<T>(pieces: &mut VecDeque<T>, cursor: u64, renew: impl FnOnce(&T) -> T) -> u64 {
    let Some(piece) = pieces.get_mut(cursor as usize) else { return 0 };
    *piece = renew(piece);
    cursor + 1
}

/// An entry seen as one type of value.
pub trait Typed: Sized {
    /// An empty value under a key.
    fn new(key: &[u8]) -> Self;
    fn of(entry: &Entry) -> Option<&Self>;
    fn of_mut(entry: &mut Entry) -> Option<&mut Self>;
    fn into_entry(self) -> Entry;
}

macro_rules! typed {
    ($(#[$doc:meta])* $name:ident, $kind:ident $(, $empty:expr)?) => {
        $(#[$doc])*
        #[derive(Clone)]
        #[repr(transparent)]
        pub struct $name($crate::Entry);

        impl $crate::value::Typed for $name {
            fn new(key: &[u8]) -> $name {
                let value = $name($crate::Entry::inline($crate::Kind::$kind, key, b"", None));
                $(let mut value = value; value.0.make_large($empty);)?
                value
            }

            #[inline]
            fn of(entry: &$crate::Entry) -> Option<&$name> {
                // SAFETY: the type is a transparent wrapper of an entry.
                (entry.kind() == $crate::Kind::$kind).then(|| unsafe { &*std::ptr::from_ref(entry).cast() })
            }

            #[inline]
            fn of_mut(entry: &mut $crate::Entry) -> Option<&mut $name> {
                // SAFETY: the type is a transparent wrapper of an entry.
                (entry.kind() == $crate::Kind::$kind).then(|| unsafe { &mut *std::ptr::from_mut(entry).cast() })
            }

            fn into_entry(self) -> $crate::Entry {
                self.0
            }
        }
    };
}
use typed;

/// The iterator of whichever form a value has.
enum Form<P, L> {
    Packed(P),
    Large(L),
}

impl<P: Iterator, L: Iterator<Item = P::Item>> Iterator for Form<P, L> {
    type Item = P::Item;

    #[inline]
    fn next(&mut self) -> Option<P::Item> {
        match self {
            Form::Packed(items) => items.next(),
            Form::Large(items) => items.next(),
        }
    }

    /// Asks which form it is once, and not for each item.
    #[inline]
    fn fold<B, F: FnMut(B, P::Item) -> B>(self, first: B, step: F) -> B {
        match self {
            Form::Packed(items) => items.fold(first, step),
            Form::Large(items) => items.fold(first, step),
        }
    }
}

impl Entry {
    /// Whether this is a collection that has lost its last element, and so must go.
    pub fn is_spent(&self) -> bool {
        match self.as_large() {
            None => self.kind() != Kind::String && self.bytes().is_empty(),
            Some(Large::List(chunks)) => chunks.len() == 0,
            Some(Large::Set(members) | Large::Hash(members)) => members.len() == 0,
            Some(Large::SortedSet(indexed)) => indexed.len() == 0,
            Some(Large::String(_) | Large::Stream(_)) => false,
        }
    }
}

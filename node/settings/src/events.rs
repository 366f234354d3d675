//! The classes of keyspace events, as `notify-keyspace-events` spells them.

use std::ops::BitOr;

use crate::kinds::{Kind, only};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KeyspaceEvents(u16);

impl KeyspaceEvents {
    pub const NONE: Self = Self(0);
    pub const GENERIC: Self = Self(1);
    pub const STRING: Self = Self(1 << 1);
    pub const LIST: Self = Self(1 << 2);
    pub const SET: Self = Self(1 << 3);
    pub const HASH: Self = Self(1 << 4);
    pub const SORTED_SET: Self = Self(1 << 5);
    pub const EXPIRED: Self = Self(1 << 6);
    pub const EVICTED: Self = Self(1 << 7);
    pub const STREAM: Self = Self(1 << 8);
    pub const MODULE: Self = Self(1 << 9);
    /// All of the above, which is what `A` stands for.
    pub const ALL: Self = Self((1 << 10) - 1);
    pub const NEW_KEY: Self = Self(1 << 10);
    /// Publish on `__keyspace@<db>__:<key>`.
    pub const KEYSPACE: Self = Self(1 << 11);
    /// Publish on `__keyevent@<db>__:<event>`.
    pub const KEYEVENT: Self = Self(1 << 12);
    pub const KEY_MISS: Self = Self(1 << 13);

    #[inline]
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    #[inline]
    pub fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

impl BitOr for KeyspaceEvents {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// The letter of each bit, from the lowest.
const LETTERS: &str = "g$lshzxetdnKEm";

pub(crate) struct EventLetters;

impl Kind<KeyspaceEvents> for EventLetters {
    fn read(&self, words: &[&str], value: &mut KeyspaceEvents) -> Result<(), String> {
        let mut events = KeyspaceEvents::NONE;
        for letter in only(words)?.chars() {
            events.0 |= match LETTERS.find(letter) {
                Some(bit) => 1 << bit,
                None if letter == 'A' => KeyspaceEvents::ALL.0,
                None => return Err("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into()),
            };
        }
        *value = events;
        Ok(())
    }

    fn show(&self, value: &KeyspaceEvents) -> String {
        let (prefix, rest) = if value.contains(KeyspaceEvents::ALL) {
            ("A", value.0 & !KeyspaceEvents::ALL.0)
        } else {
            ("", value.0)
        };
        let letters = LETTERS.char_indices().filter(|(bit, _)| rest >> bit & 1 == 1);
        prefix.chars().chain(letters.map(|(_, letter)| letter)).collect()
    }

    fn syntax(&self) -> String {
        format!("letters of `A{LETTERS}`")
    }
}

//! Where a command's keys are among its arguments, and what it does with them.

use bitflags::bitflags;
use slotwise_resp::number::parse_int;

use crate::Args;

bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub flags: KeyFlags,
    pub begin: Begin,
    pub find: Find,
}

#[derive(Clone, Copy, Debug)]
pub enum Begin {
    Index(usize),
    /// After a keyword, which is looked for from an index on.
    Keyword(&'static str, isize),
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub enum Find {
    /// Up to `last` after the beginning, or from the end if negative. A `share` of 2 is half of that.
    Range { last: isize, step: usize, share: usize },
    /// A number, and then that many keys.
    Counted,
}

impl KeySpec {
    /// Reads a position and then flags. The position is `1`, `STORE@6` (after that keyword, from
    /// index 6 on) or `?`, and may go on with `..-1` (to the last argument), `/2` (every second one)
    /// and `%2` (the first half), or be preceded by `#` (a count of keys is there).
    pub(crate) fn parse(text: &'static str) -> KeySpec {
        let mut words = text.split_whitespace();
        let mut position = words.next().expect(text);
        let flags =
            words.map(|word| KeyFlags::from_name(&word.to_uppercase()).expect(word)).collect();
        let mut suffix = |separator: &str| {
            let (head, number) = position.split_once(separator)?;
            position = head;
            Some(number.parse::<isize>().expect(text))
        };
        let (share, step, last) =
            (suffix("%").unwrap_or(0), suffix("/").unwrap_or(1), suffix("..").unwrap_or(0));
        let range = Find::Range { last, step: step as usize, share: share as usize };
        let (begin, find) = match (suffix("@"), position) {
            (Some(from), keyword) => (Begin::Keyword(keyword, from), range),
            (None, "?") => (Begin::Unknown, range),
            (None, index) => match index.strip_prefix('#') {
                Some(index) => (Begin::Index(index.parse().expect(text)), Find::Counted),
                None => (Begin::Index(index.parse().expect(text)), range),
            },
        };
        KeySpec { flags, begin, find }
    }

    /// The first key, the last and the step, as COMMAND gives them, if they are fixed.
    pub fn fixed_range(&self) -> Option<(isize, isize, usize)> {
        let (Begin::Index(first), Find::Range { last, step, .. }) = (self.begin, self.find) else {
            return None;
        };
        Some((first as isize, if last < 0 { last } else { first as isize + last }, step))
    }

    pub(crate) fn locate<'a>(&self, args: Args<'a>, mut visit: impl FnMut(&'a [u8])) -> bool {
        let (word, from) = match self.begin {
            Begin::Index(index) => {
                return self.find.from(args.get(index..).unwrap_or_default(), &mut visit);
            }
            Begin::Keyword(word, from) => (word, from.unsigned_abs()),
            Begin::Unknown => return true,
        };
        // An option such as STORE can be given twice, and no key may escape the checks.
        let repeatable = matches!(self.find, Find::Range { last: 0, .. });
        let places =
            (from..args.len() - 1).filter(|&at| args[at].eq_ignore_ascii_case(word.as_bytes()));
        places
            .take(if repeatable { usize::MAX } else { 1 })
            .all(|at| self.find.from(&args[at + 1..], &mut visit))
    }
}

impl Find {
    fn from<'a>(self, rest: Args<'a>, visit: &mut impl FnMut(&'a [u8])) -> bool {
        let (keys, step) = match self {
            Find::Range { last: last @ 0.., step, .. } => (rest.get(..=last as usize), step),
            Find::Range { last, step, share } => (
                (rest.len() / share.max(1)).checked_add_signed(last + 1).map(|end| &rest[..end]),
                step,
            ),
            Find::Counted => {
                let count = rest.first().and_then(|count| usize::try_from(parse_int(count)?).ok());
                (count.and_then(|count| rest[1..].get(..count)), 1)
            }
        };
        keys.map(|keys| keys.iter().step_by(step).for_each(|key| visit(key))).is_some()
    }
}

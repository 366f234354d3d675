//! Reads arguments as numbers, keywords and ranges, with Redis's error for each mistake.

use std::borrow::Cow;
use std::ops::{Deref, Range, RangeInclusive};
use std::time::Duration;

use slotwise_keyspace::Millis;
use slotwise_resp::number::{parse_double, parse_int};

use crate::{Args, Outcome, Stop, fail};

/// An argument for use in a message.
pub fn text(argument: &[u8]) -> Cow<'_, str> {
    String::from_utf8_lossy(argument)
}

#[inline]
pub fn int(argument: &[u8]) -> Outcome<i64> {
    parse_int(argument).ok_or(Stop::NOT_INTEGER)
}

pub fn int_or(argument: &[u8], error: &'static str) -> Outcome<i64> {
    parse_int(argument).ok_or(Stop::fixed(error))
}

pub fn int_in(argument: &[u8], range: RangeInclusive<i64>) -> Outcome<i64> {
    let (value, (min, max)) = (int(argument)?, range.into_inner());
    if value < min || value > max {
        return fail(format!("ERR value is out of range, value must between {min} and {max}"));
    }
    Ok(value)
}

pub fn at_least(argument: &[u8], min: usize, error: &'static str) -> Outcome<usize> {
    let value = parse_int(argument).and_then(|value| usize::try_from(value).ok());
    value.filter(|&value| value >= min).ok_or(Stop::fixed(error))
}

pub fn count(argument: &[u8]) -> Outcome<usize> {
    at_least(argument, 0, "ERR value is out of range, must be positive")
}

pub fn unlimited_if_zero(limit: usize) -> usize {
    if limit == 0 { usize::MAX } else { limit }
}

pub fn double(argument: &[u8]) -> Outcome<f64> {
    parse_double(argument).ok_or(Stop::NOT_FLOAT)
}

/// A blocking command's timeout in seconds, where zero is for ever.
pub fn timeout_seconds(argument: &[u8], now: Millis) -> Outcome<Option<Duration>> {
    let seconds = crate::long_double::parse(argument)
        .ok_or(Stop::fixed("ERR timeout is not a float or out of range"))?;
    timeout((crate::long_double::to_double(seconds) * 1000.0).ceil() as i64, now)
}

pub fn timeout_millis(argument: &[u8], now: Millis) -> Outcome<Option<Duration>> {
    timeout(int_or(argument, "ERR timeout is not an integer or out of range")?, now)
}

fn timeout(millis: i64, now: Millis) -> Outcome<Option<Duration>> {
    match millis {
        ..0 => fail("ERR timeout is negative"),
        0 => Ok(None),
        _ if millis.checked_add(now).is_none() => fail("ERR timeout is out of range"),
        _ => Ok(Some(Duration::from_millis(millis as u64))),
    }
}

/// The elements from `first` to `last`, where negative indexes count from the end.
pub fn index_range(first: i64, last: i64, length: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + length as i64 } else { index };
    let (start, end) = (resolve(first).max(0), resolve(last).saturating_add(1).min(length as i64));
    if start < end { start as usize..end as usize } else { 0..0 }
}

/// An argument in lower case, for matching against keywords, without an allocation.
pub struct Keyword {
    bytes: [u8; 24],
    length: usize,
}

#[inline]
pub fn keyword(argument: &[u8]) -> Keyword {
    let mut word = Keyword { bytes: [0; 24], length: 0 };
    if let Some(room) = word.bytes.get_mut(..argument.len()) {
        room.copy_from_slice(argument);
        room.make_ascii_lowercase();
        word.length = argument.len();
    }
    word
}

impl Deref for Keyword {
    type Target = str;

    #[inline]
    fn deref(&self) -> &str {
        str::from_utf8(&self.bytes[..self.length]).unwrap_or_default()
    }
}

/// A cursor over a command's options.
#[derive(Clone)]
pub struct Options<'a> {
    pub rest: Args<'a>,
    /// The argument that was read last.
    pub last: &'a [u8],
}

impl<'a> Options<'a> {
    #[inline]
    pub fn new(rest: Args<'a>) -> Options<'a> {
        Options { rest, last: b"" }
    }

    #[inline]
    pub fn keyword(&mut self) -> Option<Keyword> {
        self.value().ok().map(keyword)
    }

    #[inline]
    pub fn value(&mut self) -> Outcome<&'a [u8]> {
        self.last = self.rest.split_off_first().ok_or(Stop::SYNTAX)?;
        Ok(self.last)
    }

    pub fn values(&mut self, count: usize) -> Outcome<Args<'a>> {
        self.rest.split_off(..count).ok_or(Stop::SYNTAX)
    }

    pub fn int(&mut self) -> Outcome<i64> {
        int(self.value()?)
    }

    /// Takes the next argument if it is this keyword.
    pub fn accept(&mut self, word: &str) -> bool {
        self.rest.first().is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()))
            && self.value().is_ok()
    }

    pub fn has(&self, count: usize) -> bool {
        self.rest.len() >= count
    }

    pub fn end(&self) -> Outcome {
        if self.rest.is_empty() { Ok(()) } else { Err(Stop::SYNTAX) }
    }
}

/// The arguments of LMPOP and ZMPOP: the keys, which of two ends, and how many.
pub(crate) fn multi_pop<'a, T>(
    args: Args<'a>,
    end: fn(&[u8]) -> Outcome<T>,
) -> Outcome<(Args<'a>, T, usize)> {
    let mut options = Options::new(&args[1..]);
    let keys = options.values(at_least(args[0], 1, "ERR numkeys should be greater than 0")?)?;
    let end = end(options.value()?)?;
    let count = if options.accept("count") {
        at_least(options.value()?, 1, "ERR count should be greater than 0")?
    } else {
        1
    };
    options.end()?;
    Ok((keys, end, count))
}

//! One row of the table, whatever the type of its value.

use slotwise_resp::words;

use crate::{Settings, foreign, table};

/// What this server does with a directive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Working,
    /// It tunes the internals of another server. The value is checked and kept.
    NoEffect,
    /// It asks for something that this server does not do, so only its default is accepted.
    Refused,
}

/// When a directive may change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Live,
    /// CONFIG SET needs `enable-protected-configs`.
    Protected,
    AtStart,
    /// Given any number of times at start, and unknown to CONFIG GET and SET.
    Repeated,
}

pub struct Directive {
    /// The name, then its aliases.
    pub(crate) names: &'static [&'static str],
    pub(crate) class: Class,
    pub(crate) change: Change,
    /// What it does or, if it is refused, why.
    pub(crate) about: &'static str,
    pub(crate) split: bool,
    pub(crate) read: fn(&mut Settings, &[&str]) -> Result<(), String>,
    pub(crate) show: fn(&Settings) -> String,
    pub(crate) lines: fn(&Settings) -> Vec<Vec<String>>,
    pub(crate) syntax: fn() -> String,
}

/// What is wrong with one directive.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("unknown directive '{}'{}", .name.escape_debug(), did_you_mean(*.near))]
    Unknown { name: String, near: Option<&'static str> },
    #[error("'{name}': {cause}")]
    Invalid { name: &'static str, cause: String },
}

fn did_you_mean(near: Option<&str>) -> String {
    near.map(|near| format!("; did you mean '{near}'?")).unwrap_or_default()
}

impl Directive {
    pub fn all() -> impl Iterator<Item = &'static Directive> {
        table::WORKING.iter().chain(foreign::NO_EFFECT).chain(foreign::REFUSED)
    }

    /// The directive with this name or alias, in any case.
    pub fn find(name: &str) -> Result<&'static Directive, Problem> {
        let name = name.to_ascii_lowercase();
        Directive::all().find(|directive| directive.names.contains(&name.as_str())).ok_or_else(
            || {
                let known = Directive::all().flat_map(|directive| directive.names).copied();
                Problem::Unknown { near: nearest(&name, known), name }
            },
        )
    }

    pub fn name(&self) -> &'static str {
        self.names[0]
    }

    pub fn class(&self) -> Class {
        self.class
    }

    pub fn change(&self) -> Change {
        self.change
    }

    /// The value as CONFIG GET gives it.
    pub fn get(&self, settings: &Settings) -> String {
        (self.show)(settings)
    }

    /// Sets the value from one piece of text, as CONFIG SET takes it, even if it is fixed at start.
    pub fn set(&self, settings: &mut Settings, value: &str) -> Result<(), Problem> {
        self.set_text(settings, value).map_err(|cause| self.invalid(cause))
    }

    /// The lines of redis.conf that give this directive the value it has in `settings`.
    pub fn to_lines(&self, settings: &Settings) -> Vec<String> {
        let line = |arguments: Vec<String>| {
            arguments.iter().fold(self.name().to_owned(), |line, word| line + " " + &quoted(word))
        };
        (self.lines)(settings).into_iter().map(line).collect()
    }

    pub(crate) fn set_text(&self, settings: &mut Settings, value: &str) -> Result<(), String> {
        if !self.split {
            return (self.read)(settings, &[value]);
        }
        let words = split(value.as_bytes())?;
        (self.read)(settings, &words.iter().map(String::as_str).collect::<Vec<_>>())
    }

    pub(crate) fn invalid(&self, cause: impl Into<String>) -> Problem {
        Problem::Invalid { name: self.name(), cause: cause.into() }
    }
}

pub(crate) const NOT_TEXT: &str = "the text is not valid UTF-8";

pub(crate) fn split(line: &[u8]) -> Result<Vec<String>, String> {
    let words = words::split(line).map_err(|error| error.to_string())?;
    words.into_iter().map(|word| String::from_utf8(word).map_err(|_| NOT_TEXT.into())).collect()
}

fn quoted(word: &str) -> String {
    let plain = |byte: u8| byte.is_ascii_graphic() && !b"\"'\\".contains(&byte);
    if !word.is_empty() && word.bytes().all(plain) {
        word.into()
    } else {
        words::quote(word.as_bytes())
    }
}

/// The known name that `name` is most likely a misspelling of.
pub fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let tolerance = (name.len() / 4).max(2);
    let candidates =
        known.into_iter().filter(|known| known.len().abs_diff(name.len()) <= tolerance);
    let (distance, near) = candidates.map(|known| (edit_distance(name, known), known)).min()?;
    (distance <= tolerance).then_some(near)
}

fn edit_distance(from: &str, to: &str) -> usize {
    let mut row: Vec<usize> = (0..=to.len()).collect();
    for ours in from.bytes() {
        let mut diagonal = row[0];
        row[0] += 1;
        for (column, theirs) in to.bytes().enumerate() {
            let replaced = diagonal + usize::from(!ours.eq_ignore_ascii_case(&theirs));
            diagonal = row[column + 1];
            row[column + 1] = replaced.min(diagonal + 1).min(row[column] + 1);
        }
    }
    row[to.len()]
}

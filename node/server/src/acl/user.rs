//! A user: passwords, and selectors of which any one must allow a command.

use std::fmt;

use sha2::{Digest, Sha256};
use slotwise_commands::Args;
use slotwise_commands::arguments::{keyword, text};

use super::selector::{Denial, SYNTAX, Selector};
use crate::system;
use crate::table::{Command, Table};

#[derive(Clone)]
pub struct User {
    pub name: String,
    enabled: bool,
    no_password: bool,
    /// Payloads are always checked. This is kept so that the rules read back as they were given.
    sanitizes: bool,
    /// SHA-256, in hexadecimal.
    pub passwords: Vec<String>,
    /// The first is the user's own.
    pub selectors: Vec<Selector>,
    unrestricted: bool,
}

/// What a new selector starts from.
#[derive(Clone, Copy)]
pub struct Defaults {
    pub table: &'static Table,
    pub all_channels: bool,
}

pub struct BadRule {
    pub rule: String,
    pub cause: &'static str,
}

fn hash(password: &[u8]) -> String {
    system::hex(&Sha256::digest(password))
}

impl User {
    pub fn new(name: &str, defaults: Defaults) -> User {
        let selectors = vec![Selector::new(defaults.table, defaults.all_channels)];
        User {
            name: name.into(),
            enabled: false,
            no_password: false,
            sanitizes: true,
            passwords: Vec::new(),
            selectors,
            unrestricted: false,
        }
    }

    /// This user after some rules. A selector may be spread over several words.
    pub fn with_rules(
        &self,
        words: &[impl AsRef<[u8]>],
        defaults: Defaults,
    ) -> Result<User, BadRule> {
        let (mut user, mut words) = (self.clone(), words.iter().map(AsRef::as_ref));
        while let Some(first) = words.next() {
            let mut rule = first.to_vec();
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let unmatched = || BadRule {
                    rule: text(first).into(),
                    cause: "Unmatched parenthesis in acl selector",
                };
                rule.push(b' ');
                rule.extend(words.next().ok_or_else(unmatched)?);
            }
            // The message may be logged, so it must not repeat a password.
            let shown = || if rule.starts_with(b"<") { "<...".into() } else { text(&rule).into() };
            user.apply(&rule, defaults).map_err(|cause| BadRule { rule: shown(), cause })?;
        }
        user.unrestricted = user.selectors.iter().any(Selector::allows_everything);
        Ok(user)
    }

    fn apply(&mut self, rule: &[u8], defaults: Defaults) -> Result<(), &'static str> {
        let digest = |digits: &[u8]| {
            let valid = digits.len() == 64
                && digits.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
            valid.then(|| text(digits).into_owned()).ok_or("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")
        };
        match (&*keyword(rule), rule) {
            (word @ ("on" | "off"), _) => self.enabled = word == "on",
            (word @ ("sanitize-payload" | "skip-sanitize-payload"), _) => {
                self.sanitizes = word == "sanitize-payload"
            }
            (word @ ("nopass" | "resetpass"), _) => {
                (self.no_password, self.passwords) = (word == "nopass", Vec::new())
            }
            ("clearselectors", _) => self.selectors.truncate(1),
            ("reset", _) => *self = User::new(&self.name, defaults),
            (_, []) => {}
            (_, [b'>', password @ ..]) => self.add_password(hash(password)),
            (_, [b'#', digits @ ..]) => self.add_password(digest(digits)?),
            (_, [b'<', password @ ..]) => self.remove_password(&hash(password))?,
            (_, [b'!', digits @ ..]) => self.remove_password(&digest(digits)?)?,
            (_, [b'(', rules @ .., b')']) => {
                let mut selector = Selector::new(defaults.table, defaults.all_channels);
                str::from_utf8(rules)
                    .or(Err(SYNTAX))?
                    .split_whitespace()
                    .try_for_each(|rule| selector.apply(defaults.table, rule))?;
                self.selectors.push(selector);
            }
            _ => self.selectors[0].apply(defaults.table, str::from_utf8(rule).or(Err(SYNTAX))?)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: String) {
        self.no_password = false;
        if !self.passwords.contains(&hash) {
            self.passwords.push(hash);
        }
    }

    fn remove_password(&mut self, hash: &str) -> Result<(), &'static str> {
        let index = self.passwords.iter().position(|known| known == hash);
        self.passwords.remove(
            index.ok_or("The password you are trying to remove from the user does not exist")?,
        );
        Ok(())
    }

    pub fn has_no_password(&self) -> bool {
        self.no_password
    }

    /// Whether a connection is this user without logging in.
    pub fn is_open(&self) -> bool {
        self.enabled && self.no_password
    }

    /// Only hashes are compared, so the time taken says nothing about the password.
    pub fn accepts(&self, password: &[u8]) -> bool {
        self.enabled && (self.no_password || self.passwords.contains(&hash(password)))
    }

    #[inline]
    pub fn check<'a>(&self, command: &Command, args: Args<'a>) -> Result<(), Denial<'a>> {
        if self.unrestricted {
            return Ok(());
        }
        self.selectors
            .iter()
            .try_fold(Denial::Command, |worst, selector| {
                Some(worst.max(selector.check(command, args).err()?))
            })
            .map_or(Ok(()), Err)
    }

    pub fn reads_any_key(&self, command: &Command, args: Args) -> bool {
        self.unrestricted
            || self
                .selectors
                .iter()
                .any(|selector| selector.reads_any_key() && selector.check(command, args).is_ok())
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let sanitizes = if self.sanitizes { "sanitize-payload" } else { "skip-sanitize-payload" };
        [
            Some(if self.enabled { "on" } else { "off" }),
            self.no_password.then_some("nopass"),
            Some(sanitizes),
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}

/// A line of an ACL file.
impl fmt::Display for User {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "user {} {}", self.name, self.flags().join(" "))?;
        self.passwords.iter().try_for_each(|hash| write!(f, " #{hash}"))?;
        write!(f, " {}", self.selectors[0])?;
        self.selectors[1..].iter().try_for_each(|selector| write!(f, " ({selector})"))
    }
}

//! One set of permissions: commands, keys and channels.

use std::fmt;

use slotwise_commands::{Args, Flags, KeyFlags};
use slotwise_resp::glob;

use crate::table::{Command, Table};

pub const SYNTAX: &str = "Syntax error";
const UNKNOWN: &str = "Unknown command or category name in ACL";

/// In rising order of how much it tells the user.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial<'a> {
    Command,
    Key(&'a [u8]),
    Channel(&'a [u8]),
}

#[derive(Clone)]
struct KeyPattern {
    pattern: String,
    read: bool,
    write: bool,
}

#[derive(Clone)]
pub struct Selector {
    /// By command id.
    allowed: Vec<bool>,
    /// Commands that are allowed with one first argument, as in `+select|0`.
    first_arguments: Vec<(usize, String)>,
    /// The rules that led to the above, the first being `+@all` or `-@all`.
    rules: Vec<String>,
    /// None allows all.
    keys: Option<Vec<KeyPattern>>,
    channels: Option<Vec<String>>,
}

impl Selector {
    pub fn new(table: &Table, all_channels: bool) -> Selector {
        let (allowed, channels) = (vec![false; table.all().len()], (!all_channels).then(Vec::new));
        Selector {
            allowed,
            first_arguments: Vec::new(),
            rules: vec!["-@all".into()],
            keys: Some(Vec::new()),
            channels,
        }
    }

    pub fn apply(&mut self, table: &Table, rule: &str) -> Result<(), &'static str> {
        let lower = rule.to_lowercase();
        match (&*lower, rule.split_at_checked(1).ok_or(SYNTAX)?) {
            ("allkeys" | "~*", _) => self.keys = None,
            ("resetkeys", _) => self.keys = Some(Vec::new()),
            ("allchannels" | "&*", _) => self.channels = None,
            ("resetchannels", _) => self.channels = Some(Vec::new()),
            ("allcommands" | "+@all", _) => self.reset_commands(true),
            ("nocommands" | "-@all", _) => self.reset_commands(false),
            _ if rule.contains(|c: char| c.is_whitespace() || c == '\0') => return Err(SYNTAX),
            (_, ("~", pattern)) => self.add_keys("rw", pattern)?,
            (_, ("%", rest)) => rest
                .split_once('~')
                .ok_or(SYNTAX)
                .and_then(|(access, pattern)| self.add_keys(access, pattern))?,
            (_, ("&", pattern)) => {
                let channels = self.channels.as_mut().ok_or("Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. Try 'resetchannels' to start with an empty list of channels")?;
                channels.extend(
                    (!channels.iter().any(|known| known == pattern)).then(|| pattern.into()),
                );
            }
            (_, (sign @ ("+" | "-"), _)) => {
                self.set_commands(table, &lower[1..], sign == "+")?;
                let superseded = |old: &str| {
                    old[1..]
                        .strip_prefix(&lower[1..])
                        .is_some_and(|rest| rest.is_empty() || rest.starts_with('|'))
                };
                self.rules.retain(|old| !superseded(old));
                self.rules.push(lower);
            }
            _ => return Err(SYNTAX),
        }
        Ok(())
    }

    fn reset_commands(&mut self, allow: bool) {
        self.allowed.fill(allow);
        self.first_arguments.clear();
        self.rules = vec![if allow { "+@all" } else { "-@all" }.into()];
    }

    fn add_keys(&mut self, access: &str, pattern: &str) -> Result<(), &'static str> {
        let keys = self.keys.as_mut().ok_or("Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. Try 'resetkeys' to start with an empty list of patterns")?;
        if access.is_empty() || !access.chars().all(|letter| "rwRW".contains(letter)) {
            return Err(SYNTAX);
        }
        let (read, write) = (access.contains(['r', 'R']), access.contains(['w', 'W']));
        match keys.iter_mut().find(|known| known.pattern == pattern) {
            Some(known) => (known.read, known.write) = (known.read || read, known.write || write),
            None => keys.push(KeyPattern { pattern: pattern.into(), read, write }),
        }
        Ok(())
    }

    fn set_commands(&mut self, table: &Table, name: &str, allow: bool) -> Result<(), &'static str> {
        let ids: Vec<usize> = if let Some(category) = name.strip_prefix('@') {
            table.in_category(category).ok_or(UNKNOWN)?.map(|command| command.id).collect()
        } else if let Some(command) = table.by_full_name(name.as_bytes()) {
            command.subcommands.iter().copied().chain([command.id]).collect()
        } else {
            let (parent, argument) = name.rsplit_once('|').filter(|_| allow).ok_or(UNKNOWN)?;
            let command = table
                .by_full_name(parent.as_bytes())
                .filter(|command| command.subcommands.is_empty())
                .ok_or(UNKNOWN)?;
            if parent.contains('|') {
                return Err("Allowing first-arg of a subcommand is not supported");
            }
            self.first_arguments.push((
                command.id,
                Some(argument).filter(|argument| !argument.is_empty()).ok_or(SYNTAX)?.into(),
            ));
            Vec::new()
        };
        ids.iter().for_each(|&id| self.allowed[id] = allow);
        self.first_arguments.retain(|(id, _)| !ids.contains(id));
        Ok(())
    }

    pub fn allows_everything(&self) -> bool {
        self.keys.is_none() && self.channels.is_none() && self.rules == ["+@all"]
    }

    pub fn reads_any_key(&self) -> bool {
        self.keys.as_ref().is_none_or(|keys| keys.iter().any(|key| key.read && key.pattern == "*"))
    }

    /// A pattern to subscribe to must be one of ours to the letter.
    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let fits = |ours: &String| {
            if is_pattern { ours.as_bytes() == name } else { glob::matches(ours.as_bytes(), name) }
        };
        self.channels.as_ref().is_none_or(|channels| channels.iter().any(fits))
    }

    pub fn check<'a>(&self, command: &Command, args: Args<'a>) -> Result<(), Denial<'a>> {
        let by_argument = |(id, argument): &(usize, String)| {
            *id == command.id
                && args.get(1).is_some_and(|first| first.eq_ignore_ascii_case(argument.as_bytes()))
        };
        if !self.allowed[command.id]
            && !command.is(Flags::NO_AUTH)
            && !self.first_arguments.iter().any(by_argument)
        {
            return Err(Denial::Command);
        }
        let mut denial = None;
        if let Some(patterns) = &self.keys {
            command.spec.for_each_key(args, |key, flags| {
                let (reads, writes) = (
                    flags.contains(KeyFlags::ACCESS),
                    flags.intersects(KeyFlags::INSERT | KeyFlags::UPDATE | KeyFlags::DELETE),
                );
                let fits = |ours: &KeyPattern| {
                    (ours.read || !reads)
                        && (ours.write || !writes)
                        && glob::matches(ours.pattern.as_bytes(), key)
                };
                if !flags.contains(KeyFlags::NOT_KEY) && !patterns.iter().any(fits) {
                    denial.get_or_insert(Denial::Key(key));
                }
            });
        }
        let channels = match command.spec.name {
            "publish" | "spublish" => &args[1..2],
            "subscribe" | "ssubscribe" | "psubscribe" => &args[1..],
            _ => &[],
        };
        let forbidden = channels
            .iter()
            .find(|channel| !self.allows_channel(channel, command.spec.name == "psubscribe"));
        denial.or(forbidden.map(|channel| Denial::Channel(channel))).map_or(Ok(()), Err)
    }

    /// The commands, the keys and the channels, as rules.
    pub fn parts(&self) -> [String; 3] {
        let key = |key: &KeyPattern| match (key.read, key.write) {
            (true, true) => format!("~{}", key.pattern),
            (read, _) => format!("%{}~{}", if read { 'R' } else { 'W' }, key.pattern),
        };
        let keys =
            self.keys.as_ref().map_or(vec!["~*".into()], |keys| keys.iter().map(key).collect());
        let channels = self.channels.as_ref().map_or(vec!["&*".into()], |names| {
            names.iter().map(|name| format!("&{name}")).collect()
        });
        [self.rules.join(" "), keys.join(" "), channels.join(" ")]
    }
}

impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [commands, keys, channels] = self.parts();
        let parts = [
            &*keys,
            if self.channels.is_some() { "resetchannels" } else { "" },
            &channels,
            &commands,
        ];
        f.write_str(
            &parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join(" "),
        )
    }
}

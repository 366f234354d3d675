//! Users and what they may do.

mod command;
mod log;
mod selector;
mod user;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub use command::ROWS;
use log::{Incident, Log};
use selector::Denial;
use slotwise_settings::{ChannelDefault, Settings};
pub use user::User;
use user::{BadRule, Defaults};

use crate::clients::{Role, listing};
use crate::execution::{Command, Table};
use crate::prelude::*;
use crate::pubsub::Kind;

const DEFAULT: &str = "default";

/// A client shares its user with this table, so a change takes effect at once.
pub struct Acl {
    users: BTreeMap<String, Rc<RefCell<User>>>,
    pub log: Log,
}

fn defaults(table: &'static Table, settings: &Settings) -> Defaults {
    Defaults { table, all_channels: settings.acl_pubsub_default == ChannelDefault::AllChannels }
}

/// The default user where nothing defines it: it may do anything, with `requirepass` as its password.
fn usual_default_user(settings: &Settings, defaults: Defaults) -> User {
    with_password(
        &User::new(DEFAULT, defaults)
            .with_rules(&["on", "~*", "&*", "+@all"], defaults)
            .ok()
            .expect("the rules are valid"),
        settings,
        defaults,
    )
}

fn with_password(user: &User, settings: &Settings, defaults: Defaults) -> User {
    let password = if settings.requirepass.is_empty() {
        "nopass".into()
    } else {
        format!(">{}", settings.requirepass)
    };
    user.with_rules(&["resetpass", &password], defaults).ok().expect("the rules are valid")
}

fn check_name(name: &[u8]) -> Result<&str, &'static str> {
    let name = str::from_utf8(name)
        .ok()
        .filter(|name| !name.contains(|c: char| c.is_whitespace() || c == '\0'));
    name.ok_or("Usernames can't contain spaces or null characters")
}

/// Builds users from lines that each have a place to name in errors, then a name and rules.
fn define<'a>(
    lines: impl Iterator<Item = (String, Vec<&'a [u8]>)>,
    settings: &Settings,
    defaults: Defaults,
) -> Result<BTreeMap<String, User>, String> {
    let mut users = BTreeMap::new();
    for (place, words) in lines {
        let (name, rules) = words
            .split_first()
            .ok_or(format!("{place}: the line must start with 'user' and a name"))?;
        let name = check_name(name).map_err(|cause| format!("{place}: {cause}"))?;
        let user = User::new(name, defaults).with_rules(rules, defaults);
        let user = user.map_err(|BadRule { rule, cause }| {
            format!("{place}: Error in applying operation '{rule}': {cause}")
        })?;
        if users.insert(name.to_owned(), user).is_some() {
            return Err(format!("{place}: Duplicate user '{name}' found"));
        }
    }
    users.entry(DEFAULT.into()).or_insert_with(|| usual_default_user(settings, defaults));
    Ok(users)
}

fn read_file(settings: &Settings, defaults: Defaults) -> Result<BTreeMap<String, User>, String> {
    let path = &settings.aclfile;
    let content =
        std::fs::read(path).map_err(|error| format!("cannot read the aclfile {path}: {error}"))?;
    // In another encoding, a password would silently become one that nobody can type.
    let is_text = |line: &[u8]| {
        !line.contains(&0) && (line.starts_with(b"#") || str::from_utf8(line).is_ok())
    };
    if let Some(index) = content.split(|&byte| byte == b'\n').position(|line| !is_text(line)) {
        return Err(format!("{path}:{}: the text is not UTF-8; save the file as UTF-8", index + 1));
    }
    let content = content.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&content);
    let lines = content.split(|&byte| byte == b'\n').enumerate().filter_map(|(index, line)| {
        let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let is_user =
            words.next().filter(|first| !first.starts_with(b"#"))?.eq_ignore_ascii_case(b"user");
        Some((format!("{path}:{}", index + 1), words.filter(|_| is_user).collect()))
    });
    define(lines, settings, defaults)
}

impl Acl {
    pub fn new(table: &'static Table, settings: &Settings) -> Result<Acl, String> {
        let defaults = defaults(table, settings);
        let users = match (settings.aclfile.is_empty(), settings.user.is_empty()) {
            (false, false) => {
                return Err(
                    "users are defined both by user directives and by an aclfile; choose one"
                        .into(),
                );
            }
            (false, true) => read_file(settings, defaults)?,
            (true, _) => {
                let line = |words: &'_ Vec<String>| {
                    format!("the directive 'user {}'", words.first().map_or("", String::as_str))
                };
                define(
                    settings
                        .user
                        .iter()
                        .map(|words| (line(words), words.iter().map(String::as_bytes).collect())),
                    settings,
                    defaults,
                )?
            }
        };
        Ok(Acl {
            users: users.into_iter().map(|(name, user)| (name, Rc::new(user.into()))).collect(),
            log: Log::default(),
        })
    }

    pub fn default_user(&self) -> Rc<RefCell<User>> {
        Rc::clone(&self.users[DEFAULT])
    }

    pub fn user(&self, name: &[u8]) -> Option<&Rc<RefCell<User>>> {
        self.users.get(str::from_utf8(name).ok()?)
    }

    /// Every user as a line of an ACL file.
    pub fn lines(&self) -> Vec<String> {
        self.users.values().map(|user| user.borrow().to_string()).collect()
    }

    fn put(&mut self, user: User) {
        match self.users.get(&user.name) {
            Some(shared) => *shared.borrow_mut() = user,
            None => _ = self.users.insert(user.name.clone(), Rc::new(user.into())),
        }
    }
}

pub fn apply_requirepass(node: &mut Node) {
    let user = with_password(
        &node.acl.default_user().borrow(),
        &node.settings,
        defaults(node.table, &node.settings),
    );
    node.acl.put(user);
}

/// Replaces the users named `earlier` with those of these lines. One whose rules are wrong stays as
/// it was, or is off if it is new, so that it takes no other down. Gives what was wrong.
pub fn redefine(node: &mut Node, lines: &[Vec<String>], earlier: &BTreeSet<String>) -> Vec<String> {
    let (defaults, mut errors) = (defaults(node.table, &node.settings), Vec::new());
    for (name, rules) in lines.iter().filter_map(|words| words.split_first()) {
        let blank = User::new(name, defaults);
        match blank.with_rules(rules, defaults) {
            Ok(user) => node.acl.put(user),
            Err(BadRule { rule, cause }) => {
                errors.push(format!("the user {name} has the wrong rule '{rule}': {cause}"));
                if !earlier.contains(name) {
                    node.acl.put(blank);
                }
            }
        }
    }
    for name in earlier.iter().filter(|&name| lines.iter().all(|words| words[0] != *name)) {
        match &name[..] {
            DEFAULT => node.acl.put(User::new(DEFAULT, defaults)),
            _ => drop(node.acl.users.remove(name)),
        }
    }
    enforce(node, None);
    errors
}

/// Closes the connections whose user is gone, or may no longer hear what they are subscribed to.
fn enforce(node: &mut Node, caller: Option<Handle>) {
    for handle in node.clients.handles() {
        let client = &node.clients[handle];
        let user = client.user.borrow();
        let allowed = |kind: Kind, name: &Vec<u8>| {
            user.selectors
                .iter()
                .any(|selector| selector.allows_channel(name, kind == Kind::Pattern))
        };
        let may_listen = Kind::ALL
            .into_iter()
            .all(|kind| node.pubsub.of(handle, kind).iter().all(|name| allowed(kind, name)));
        let stays = may_listen && node.acl.users.contains_key(&user.name);
        drop(user);
        if !stays {
            node.clients[handle].dismiss(Some(handle) == caller);
        }
    }
}

#[inline]
pub fn needs_login(node: &Node, client: Handle) -> bool {
    !node.clients[client].authenticated && !node.acl.users[DEFAULT].borrow().is_open()
}

pub fn log_in(node: &mut Node, client: Handle, name: &[u8], password: &[u8]) -> Outcome {
    let Some(user) = node.acl.user(name).filter(|user| user.borrow().accepts(password)) else {
        record(
            node,
            client,
            Incident {
                reason: "auth",
                context: "toplevel",
                object: b"AUTH".into(),
                user: text(name).into(),
            },
        );
        return fail("WRONGPASS invalid username-password pair or user is disabled.");
    };
    (node.clients[client].user, node.clients[client].authenticated) = (Rc::clone(user), true);
    Ok(())
}

#[inline]
pub fn authorize(node: &mut Node, client: Handle, command: &Command, args: Args) -> Outcome {
    authorize_in(
        node,
        client,
        command,
        args,
        if node.clients[client].transaction.is_some() { "multi" } else { "toplevel" },
    )
}

#[inline]
pub fn authorize_in(
    node: &mut Node,
    client: Handle,
    command: &Command,
    args: Args,
    context: &'static str,
) -> Outcome {
    let verdict = node.clients[client].user.borrow().check(command, args);
    match verdict {
        Err(denial) if node.clients[client].role != Role::Source => {
            Err(deny(node, client, command, denial, context))
        }
        _ => Ok(()),
    }
}

#[cold]
fn deny(
    node: &mut Node,
    client: Handle,
    command: &Command,
    denial: Denial,
    context: &'static str,
) -> Stop {
    let user = node.clients[client].user.borrow().name.clone();
    let (reason, object, message) = match denial {
        Denial::Command => {
            ("command", command.spec.name.as_bytes(), explain(&user, command, denial))
        }
        Denial::Key(key) => ("key", key, "No permissions to access a key".into()),
        Denial::Channel(channel) => {
            ("channel", channel, "No permissions to access a channel".into())
        }
    };
    record(node, client, Incident { reason, context, object: object.into(), user });
    Stop::error(format!("NOPERM {message}"))
}

fn explain(user: &str, command: &Command, denial: Denial) -> String {
    let action = match denial {
        Denial::Command => format!("run the '{}' command", command.spec.name),
        Denial::Key(key) => format!("access the '{}' key", text(key)),
        Denial::Channel(channel) => format!("access the '{}' channel", text(channel)),
    };
    format!("User {user} has no permissions to {action}")
}

fn record(node: &mut Node, client: Handle, incident: Incident) {
    let client = listing::describe(node, client);
    node.acl.log.add(incident, client, node.store.now(), node.settings.acllog_max_len);
}

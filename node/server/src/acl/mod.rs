//! Users and what they may do.

mod command;
mod definitions;
mod log;
mod selector;
mod user;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

pub use command::ROWS;
use definitions::{defaults, with_password};
use log::{Incident, Log};
use selector::Denial;
use slotwise_settings::Settings;
use user::BadRule;
pub use user::User;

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

impl Acl {
    pub fn new(table: &'static Table, settings: &Settings) -> Result<Acl, String> {
        let users = definitions::at_start(settings, defaults(table, settings))?;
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

//! Users and what they may do.

pub mod command;
pub mod credentials;
mod definitions;
pub mod log;
pub mod selector;
pub mod user;

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use slotwise_commands::arguments::text;
use slotwise_settings::Settings;

use self::credentials::Credentials;
use self::log::Log;
use self::selector::Denial;
use self::user::{BadRule, User};
use crate::table::{Command, Table};

const DEFAULT: &str = "default";

/// A client shares its user with this table, so a change takes effect at once.
pub struct Acl {
    users: BTreeMap<String, Rc<RefCell<User>>>,
    pub log: Log,
    pub credentials: Option<Credentials>,
}

impl Acl {
    pub fn new(table: &'static Table, settings: &Settings) -> Result<Acl, String> {
        let users = definitions::at_start(settings, definitions::defaults(table, settings))?;
        Ok(Acl {
            users: users.into_iter().map(|(name, user)| (name, Rc::new(user.into()))).collect(),
            log: Log::default(),
            credentials: None,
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

    /// Whether a client that has not logged in may act as the default user.
    #[inline]
    pub fn is_open(&self) -> bool {
        self.users[DEFAULT].borrow().is_open()
    }
}

pub fn apply_requirepass(acl: &mut Acl, table: &'static Table, settings: &Settings) {
    let user = definitions::with_password(
        &acl.default_user().borrow(),
        settings,
        definitions::defaults(table, settings),
    );
    acl.put(user);
}

/// Replaces the users named `earlier` with those of these lines. One whose rules are wrong stays as
/// it was, or is off if it is new, so that it takes no other down. Gives what was wrong.
pub fn redefine(
    acl: &mut Acl,
    table: &'static Table,
    settings: &Settings,
    lines: &[Vec<String>],
    earlier: &BTreeSet<String>,
) -> Vec<String> {
    let (defaults, mut errors) = (definitions::defaults(table, settings), Vec::new());
    for (name, rules) in lines.iter().filter_map(|words| words.split_first()) {
        let blank = User::new(name, defaults);
        match blank.with_rules(rules, defaults) {
            Ok(user) => acl.put(user),
            Err(BadRule { rule, cause }) => {
                errors.push(format!("the user {name} has the wrong rule '{rule}': {cause}"));
                if !earlier.contains(name) {
                    acl.put(blank);
                }
            }
        }
    }
    for name in earlier.iter().filter(|&name| lines.iter().all(|words| words[0] != *name)) {
        match &name[..] {
            DEFAULT => acl.put(User::new(DEFAULT, defaults)),
            _ => drop(acl.users.remove(name)),
        }
    }
    errors
}

pub fn explain(user: &str, command: &Command, denial: Denial) -> String {
    let action = match denial {
        Denial::Command => format!("run the '{}' command", command.spec.name),
        Denial::Key(key) => format!("access the '{}' key", text(key)),
        Denial::Channel(channel) => format!("access the '{}' channel", text(channel)),
    };
    format!("User {user} has no permissions to {action}")
}

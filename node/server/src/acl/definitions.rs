//! Users as they are written down: in an ACL file, in `user` directives, or by `requirepass`.

use std::collections::BTreeMap;

use slotwise_settings::{ChannelDefault, Settings};

use super::DEFAULT;
use super::user::{BadRule, Defaults, User};
use crate::table::Table;

pub fn defaults(table: &'static Table, settings: &Settings) -> Defaults {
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

pub fn with_password(user: &User, settings: &Settings, defaults: Defaults) -> User {
    let password = if settings.requirepass.is_empty() {
        "nopass".into()
    } else {
        format!(">{}", settings.requirepass)
    };
    user.with_rules(&["resetpass", &password], defaults).ok().expect("the rules are valid")
}

pub fn check_name(name: &[u8]) -> Result<&str, &'static str> {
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

pub fn read_file(
    settings: &Settings,
    defaults: Defaults,
) -> Result<BTreeMap<String, User>, String> {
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

pub fn at_start(settings: &Settings, defaults: Defaults) -> Result<BTreeMap<String, User>, String> {
    match (settings.aclfile.is_empty(), settings.user.is_empty()) {
        (false, false) => {
            Err("users are defined both by user directives and by an aclfile; choose one".into())
        }
        (false, true) => read_file(settings, defaults),
        (true, _) => {
            let lines = settings.user.iter().map(|words| {
                let name = words.first().map_or("", String::as_str);
                (
                    format!("the directive 'user {name}'"),
                    words.iter().map(String::as_bytes).collect(),
                )
            });
            define(lines, settings, defaults)
        }
    }
}

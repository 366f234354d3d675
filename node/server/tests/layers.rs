//! Reads the server's sources, and checks that its folders use each other in one direction only.

use std::fs;
use std::path::Path;

/// From the bottom. A module may name only those in the rows before its own.
const LAYERS: &[&[&str]] = &[
    &["system", "fields"],
    &["table"],
    &["acl"],
    &["clients"],
    &["blocked", "pause", "pubsub", "scripting", "shutdown", "tracking", "watches"],
    &["observers", "stats"],
    &["access", "memory"],
    &["history"],
    &["persistence"],
    &["replication"],
    &["cluster"],
    &["moves"],
    &["node"],
    &["execution"],
    &["drivers"],
    &["admin"],
    &["commands"],
    &["start"],
];

fn layer(module: &str) -> Option<usize> {
    LAYERS.iter().position(|row| row.contains(&module))
}

fn is_word(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// The length of the comment, string or character that the text starts with.
fn skipped(text: &str) -> Option<usize> {
    let through = |from: usize, end: &str| Some(from + text[from..].find(end)? + end.len());
    let raw = text.strip_prefix('b').unwrap_or(text).strip_prefix('r');
    if let Some(raw) = raw.filter(|raw| raw.trim_start_matches('#').starts_with('"')) {
        let hashes = raw.find('"')?;
        return through(text.len() - raw.len() + hashes + 1, &format!("\"{}", &raw[..hashes]));
    }
    let mut chars = text.char_indices();
    match (chars.next()?.1, chars.clone().next()?.1) {
        ('/', '/') => through(2, "\n").or(Some(text.len())),
        ('/', '*') => through(2, "*/"),
        ('\'', '\\') => through(3, "'"),
        // Without the second quote it is a lifetime.
        ('\'', _) => chars.nth(1).filter(|&(_, c)| c == '\'').map(|(at, _)| at + 1),
        ('"', _) => loop {
            match chars.next()? {
                (_, '\\') => _ = chars.next(),
                (at, '"') => break Some(at + 1),
                _ => {}
            }
        },
        _ => None,
    }
}

/// The words and signs of the code.
fn tokens(mut text: &str) -> Vec<&str> {
    let mut tokens = Vec::new();
    while let Some(first) = text.chars().next() {
        let skipped = skipped(text);
        let length = skipped.unwrap_or_else(|| match first {
            _ if is_word(first) => text.find(|c| !is_word(c)).unwrap_or(text.len()),
            _ if text.starts_with("::") => 2,
            _ => first.len_utf8(),
        });
        if skipped.is_none() && !first.is_whitespace() {
            tokens.push(&text[..length]);
        }
        text = &text[length..];
    }
    tokens
}

/// The first word of a path, or of each path in a group.
fn heads<'a>(path: &[&'a str]) -> Vec<&'a str> {
    let (mut heads, mut depth) = (Vec::new(), 0);
    if path[0] != "{" {
        return vec![path[0]];
    }
    for pair in path.windows(2) {
        depth += i32::from(pair[0] == "{") - i32::from(pair[0] == "}");
        match (depth, pair) {
            (0, _) => break,
            (1, ["{" | ",", head]) if *head != "}" => heads.push(*head),
            _ => {}
        }
    }
    heads
}

/// What is wrong with a file, which is named as from `src`.
fn offences(file: &str, source: &str) -> Vec<String> {
    let path: Vec<_> = file.trim_end_matches(".rs").split('/').filter(|&s| s != "mod").collect();
    let Some(own) = layer(path[0]) else {
        return vec![format!("{file} is in no layer: add `{}` to LAYERS", path[0])];
    };
    let (tokens, mut found) = (tokens(source), Vec::new());
    let is_below = |module| Some(own) < layer(module);
    // For each open brace, whether it is that of a module.
    let mut braces = Vec::new();
    for (at, token) in tokens.iter().enumerate() {
        match tokens[at..] {
            ["{", ..] => braces.push(at > 1 && tokens[at - 2] == "mod"),
            ["}", ..] => _ = braces.pop(),
            ["crate", "::", ref rest @ ..] => {
                let allowed =
                    |head: &&str| *head == path[0] || layer(head).is_some_and(|l| l < own);
                let others = heads(rest).into_iter().filter(|head| !allowed(head));
                found.extend(others.map(|head| format!("names `{head}`, which is not below it")));
            }
            ["crate", "as", ..] => found.push("renames the crate".into()),
            ["super", ..] => {
                let steps = tokens[at..].iter().filter(|token| !matches!(**token, "::" | "{"));
                let steps = steps.take_while(|token| **token == "super").count();
                let depth = path.len() + braces.iter().filter(|is_module| **is_module).count();
                if steps >= depth {
                    found.push("leaves its folder through `super`".into());
                }
            }
            ["Node", "(", ..] => {}
            ["Node" | "Shared", ..] if is_below("node") => {
                found.push(format!("names `{token}`: pass it the parts that it touches"));
            }
            [
                "task" | "Task" | "thread",
                "::",
                "spawn" | "spawn_awaitable" | "run" | "start",
                ..,
            ] if is_below("drivers") && path[0] != "system" => {
                found.push("starts a task or a thread: leave that to a driver".into());
            }
            ["slotwise_host", ..] if path[0] == "history" => {
                found.push("uses the host, but knows only bytes and positions".into());
            }
            _ => {}
        }
    }
    found.into_iter().map(|offence| format!("{file} {offence}")).collect()
}

fn files_under(folder: &Path, prefix: &str) -> Vec<String> {
    let mut files = Vec::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = format!("{prefix}{}", entry.file_name().display());
        if entry.path().is_dir() {
            files.extend(files_under(&entry.path(), &format!("{name}/")));
        } else if name.ends_with(".rs") {
            files.push(name);
        }
    }
    files
}

#[test]
fn no_folder_uses_one_above_or_beside_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = files_under(&root, "");
    files.retain(|file| file != "lib.rs" && file != "main.rs");
    files.sort();
    let check = |file: &String| offences(file, &fs::read_to_string(root.join(file)).unwrap());
    let found: Vec<_> = files.iter().flat_map(check).collect();
    assert!(found.is_empty(), "see docs/architecture.md for the layers:\n{}", found.join("\n"));

    let declared = fs::read_to_string(root.join("lib.rs")).unwrap();
    let declared = tokens(&declared);
    let mut declared: Vec<_> =
        declared.windows(2).filter(|pair| pair[0] == "mod").map(|pair| pair[1]).collect();
    let mut layered = LAYERS.concat();
    declared.sort_unstable();
    layered.sort_unstable();
    assert_eq!(declared, layered, "lib.rs and LAYERS must name the same modules");
}

#[test]
fn every_way_up_is_noticed() {
    for (file, source) in [
        ("acl/user.rs", "use crate::clients::Handle;"),
        ("acl/user.rs", "use crate::{system::{self, hex}, clients::{self}};"),
        ("acl/user.rs", "fn f<'a>(_: &'a u8) { g('\"', r\"\\\"); crate::start::run() }"),
        ("acl/user.rs", "use crate::*;"),
        ("acl/user.rs", "use crate as root;"),
        ("acl/user.rs", "use super::super::table::Table;"),
        ("acl/mod.rs", "mod tests {} use super::table::Table;"),
        ("pubsub.rs", "use crate::tracking::Tracking;"),
        ("moves/mod.rs", "fn f(node: &mut Node) {}"),
        ("execution/call.rs", "fn f() { task::spawn(work) }"),
        ("history/mod.rs", "use slotwise_host::Instant;"),
        ("prelude.rs", ""),
    ] {
        assert_eq!(offences(file, source).len(), 1, "{file}: {source}");
    }
}

#[test]
fn the_ways_down_are_open() {
    for (file, source) in [
        ("acl/user.rs", "use super::Acl; use crate::{acl::log, system::{self, hex}, table};"),
        ("acl/mod.rs", "mod tests { use super::*; }"),
        ("acl/mod.rs", "// crate::node::Node\nconst ERROR: &str = \"\\\"Node\\\" is unknown\";"),
        ("drivers/aof.rs", "use crate::node::{Node, Shared};"),
    ] {
        assert_eq!(offences(file, source), [""; 0], "{file}: {source}");
    }
}

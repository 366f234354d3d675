//! COMMAND INFO, by which clients route commands, against Valkey's.

use std::collections::BTreeMap;

use slotwise_e2e::{Server, Value, needs_peer};

use super::{compare, items, normal};

/// What Valkey has gained since Redis 7.2.
const NEWER: &[&str] = &["client|capa", "client|import-source", "cluster|slot-stats", "commandlog"];

/// Flags and categories that are not compared: Valkey has changed them since Redis 7.2, or we
/// answer while loading where it does not.
const EXCEPTIONS: &[(&str, &str)] = &[
    ("exec", "skip_slowlog skip_commandlog"),
    ("multi watch", "no_multi"),
    ("wait waitaof", "blocking @blocking"),
    ("memory|malloc-stats memory|purge", "loading"),
    ("cluster|count-failure-reports cluster|keyslot cluster|links", "loading"),
    ("cluster|replicas cluster|slaves", "loading"),
];

fn is_excepted(command: &str, flag: &Value) -> bool {
    let has = |list: &str, word: Option<&str>| list.split(' ').any(|listed| Some(listed) == word);
    EXCEPTIONS
        .iter()
        .any(|(commands, flags)| has(commands, Some(command)) && has(flags, flag.as_str()))
}

/// For each command and subcommand: its arity, flags, first and last key, step and categories.
fn table(server: &Server) -> BTreeMap<String, Value> {
    let (mut rows, mut table) = (items(server.client().call(&["COMMAND"])), BTreeMap::new());
    while let Some(row) = rows.pop() {
        let mut row = items(row);
        rows.extend(items(row[9].clone()));
        let name = row[0].as_str().expect("a name").to_owned();
        for column in [2, 6] {
            let mut words = items(row[column].clone());
            words.retain(|word| !is_excepted(&name, word));
            row[column] = Value::Array(words);
            normal::sort(&mut row[column], 1);
        }
        table.insert(name, Value::Array(row[1..7].to_vec()));
    }
    table
}

#[test]
fn commands_are_described_as_valkey_describes_them() {
    let Some(valkey) = needs_peer("valkey-8.1") else { return };
    let (ours, theirs) = (table(&Server::ours().start()), table(&Server::of(&valkey).start()));
    let differences: Vec<_> = theirs
        .iter()
        .filter(|(name, _)| !NEWER.iter().any(|newer| name.starts_with(newer)))
        .filter_map(|(name, row)| compare(name, ours.get(name).unwrap_or(&Value::Null), row).err())
        .collect();
    assert!(differences.is_empty(), "{}", differences.join("\n"));
}

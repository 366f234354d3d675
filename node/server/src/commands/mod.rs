//! The rows of the commands that need more than the store.
//!
//! A row's handler is an adapter, which passes on the parts of the node that the command touches.

mod acl;
mod client;
mod cluster;
mod greeting;
mod listing;
mod migrate;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod slot_stats;
mod transaction;

use slotwise_commands::{Family, Stop};

use crate::admin::{self, commands};
use crate::node::ServerHandler;
use crate::table;

pub const SERVER_FAMILIES: &[Family<ServerHandler>] = &[
    Family { group: "connection", rows: greeting::ROWS },
    Family { group: "connection", rows: client::ROWS },
    Family { group: "transactions", rows: transaction::ROWS },
    Family { group: "pubsub", rows: pubsub::ROWS },
    Family { group: "scripting", rows: scripting::ROWS },
    Family { group: "cluster", rows: cluster::ROWS },
    Family { group: "server", rows: admin::ROWS },
    Family { group: "server", rows: acl::ROWS },
    Family { group: "server", rows: persistence::ROWS },
    Family { group: "server", rows: replication::ROWS },
];

pub fn handlers() -> Box<[ServerHandler]> {
    table::handlers(
        SERVER_FAMILIES,
        |_, _, args, _| Err(Stop::subcommand_syntax(args)),
        |node, _, args, reply| commands::help(node.table, args, reply),
    )
}

#[cfg(test)]
mod tests {
    use std::fmt::Write;

    use crate::table::Table;

    /// `SLOTWISE_REWRITE=1` brings the page up to date.
    #[test]
    fn the_reference_lists_every_command() {
        let table = Table::new(super::SERVER_FAMILIES, &[]).unwrap();
        let mut specs: Vec<_> = table
            .all()
            .iter()
            .filter(|command| command.word() != "help" && command.subcommands.is_empty())
            .map(|command| &command.spec)
            .collect();
        specs.sort_by_key(|spec| (spec.group, spec.name));
        let mut page = "# Commands\n\nGenerated from the command table. Arguments and replies are those of Redis 7.2, but for the\n[differences](differences.md). Each command with subcommands also has `HELP`.\n".to_owned();
        for group in specs.chunk_by(|a, b| a.group == b.group) {
            write!(
                page,
                "\n## {}\n\n| Command | What it does | ACL categories |\n|---|---|---|\n",
                group[0].group
            )
            .unwrap();
            for spec in group {
                let categories: Vec<_> =
                    spec.categories.iter_names().map(|(name, _)| name.to_lowercase()).collect();
                writeln!(
                    page,
                    "| `{}` | {} | {} |",
                    spec.name.replace('|', " ").to_uppercase(),
                    spec.summary,
                    categories.join(", ")
                )
                .unwrap();
            }
        }
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md");
        if std::env::var_os("SLOTWISE_REWRITE").is_some() {
            std::fs::write(path, &page).unwrap();
        }
        assert!(
            std::fs::read_to_string(path).unwrap() == page,
            "docs/commands.md is stale: run this test with SLOTWISE_REWRITE=1"
        );
    }
}

//! Shows commands to the clients that asked to see them all.

use slotwise_resp::words;

use crate::execution::Command;
use crate::prelude::*;

pub fn monitor(node: &mut Node, client: Handle, _: Args, reply: &mut Reply) -> Outcome {
    if node.depth > 0 {
        return fail("ERR MONITOR isn't allowed for DENY BLOCKING client");
    }
    if !node.clients.monitors.contains(&client) {
        node.clients.monitors.push(client);
        reply.ok();
    }
    Ok(())
}

pub fn without_secrets<'a>(
    command: &Command,
    args: Args<'a>,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let name = command.spec.name;
    let is_secret = move |index: usize| {
        let follows = |distance: usize, words: &[&str]| {
            index > distance && words.contains(&&*keyword(args[index - distance]))
        };
        match name {
            "auth" => index > 0,
            "acl|setuser" => index > 1,
            "hello" => follows(1, &["auth"]) || follows(2, &["auth"]),
            "migrate" => follows(1, &["auth", "auth2"]) || follows(2, &["auth2"]),
            "config|set" => follows(
                1,
                &[
                    "requirepass",
                    "masterauth",
                    "primaryauth",
                    "masteruser",
                    "primaryuser",
                    "cluster-secret",
                ],
            ),
            _ => false,
        }
    };
    args.iter()
        .enumerate()
        .map(move |(index, argument)| if is_secret(index) { b"(redacted)" } else { *argument })
}

#[cold]
pub fn feed(node: &mut Node, client: Handle, command: &Command, args: Args) {
    let (now, client) = (crate::system::clock::unix_time(), &node.clients[client]);
    let source = if node.scripting.is_running() { "lua" } else { &client.peer.address };
    let words: Vec<_> = without_secrets(command, args).map(words::quote).collect();
    let line = format!(
        "{}.{:06} [{} {source}] {}",
        now.as_secs(),
        now.subsec_micros(),
        client.database,
        words.join(" ")
    );
    for monitor in node.clients.monitors.clone() {
        node.clients[monitor].deliver(&node.settings, |reply| reply.simple(&line));
    }
}

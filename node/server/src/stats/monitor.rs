//! Shows commands to the clients that asked to see them all.

use slotwise_commands::arguments::keyword;
use slotwise_commands::{Args, Outcome, fail};
use slotwise_host::time;
use slotwise_resp::{Reply, words};
use slotwise_settings::Settings;

use crate::clients::{Clients, Handle};
use crate::scripting::Scripting;
use crate::table::Command;

pub fn monitor(clients: &mut Clients, depth: usize, client: Handle, reply: &mut Reply) -> Outcome {
    if depth > 0 {
        return fail("ERR MONITOR isn't allowed for DENY BLOCKING client");
    }
    if !clients.monitors.contains(&client) {
        clients.monitors.push(client);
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
pub fn feed(
    scripting: &Scripting,
    clients: &mut Clients,
    settings: &Settings,
    client: Handle,
    command: &Command,
    args: Args,
) {
    let (now, client) = (time::unix_time(), &clients[client]);
    let source = if scripting.is_running() { "lua" } else { &client.peer.address };
    let words: Vec<_> = without_secrets(command, args).map(words::quote).collect();
    let line = format!(
        "{}.{:06} [{} {source}] {}",
        now.as_secs(),
        now.subsec_micros(),
        client.database,
        words.join(" ")
    );
    for monitor in clients.monitors.clone() {
        clients[monitor].deliver(settings, |reply| reply.simple(&line));
    }
}

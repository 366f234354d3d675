//! When a client's output may leave. It must not show a change before that is as safe as promised.

use std::time::Duration;

use slotwise_commands::{Args, Outcome, fail};
use slotwise_host::{Instant, machine};
use slotwise_settings::{AppendFsync, Settings};

use super::{effects, fence};
use crate::clients::{Client, Clients, Handle};
use crate::moves::changes;
use crate::node::Node;
use crate::persistence::aof::{Aof, Durability};
use crate::table::{Command, Run, Table};

/// How long a deposed primary waits to hear that its successor has the writes whose replies it holds.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(PartialEq)]
pub enum Release {
    Now,
    Later,
    /// The writes were applied and may not last, which no reply can say. The connection must end.
    Never,
}

/// Whether no reply to anyone may show a change that is not synced.
#[inline]
pub fn is_strict(aof: &Aof, settings: &Settings) -> bool {
    settings.appendfsync == AppendFsync::Always
        && aof.is_on()
        && !machine::disables("a reply tells the truth")
}

/// Whether a command's reply depends on the data. The others are answered whatever the disk does.
pub fn shows_data(command: &Command) -> bool {
    matches!(command.run, Run::Data(_))
        || !command.spec.keys.is_empty() && command.spec.group != "pubsub"
        || command.spec.group == "scripting"
        || matches!(command.spec.name, "exec" | "cluster|countkeysinslot" | "cluster|getkeysinslot")
}

/// While the disk fails, a read is refused if it could show a change that may never be synced.
pub fn check_read(aof: &mut Aof, table: &Table, command: &Command, args: Args) -> Outcome {
    let Some(refusal) = aof.refusal(AppendFsync::Always) else { return Ok(()) };
    let changed = aof.unsynced.keys(|commands, keys| {
        let mut is_confined = true;
        let is_whole = changes::each(commands, table, |change| {
            is_confined &= !change.keys.is_empty()
                || matches!(change.command.spec.name, "select" | "multi" | "exec");
            keys.extend(change.keys.iter().map(|key| key.to_vec()));
        });
        is_whole && is_confined
    });
    let mut is_clear = matches!(command.run, Run::Data(_))
        && !command.spec.keys.is_empty()
        && command.spec.name != "sort_ro";
    command
        .spec
        .for_each_key(args, |key, _| is_clear &= changed.is_some_and(|keys| !keys.contains(key)));
    if is_clear { Ok(()) } else { fail(refusal) }
}

/// Whether a client has been sent word of changes, which it is yet to take.
pub fn has_heard_of_changes(clients: &Clients, handle: Handle) -> bool {
    let client = &clients[handle];
    client.has_news()
        && (client.subscribed || client.tracking.is_some() || clients.monitors.contains(&handle))
}

#[inline]
pub fn by_disk(aof: &Aof, settings: &Settings, client: &Client) -> Release {
    match aof.durability(client.shown, settings.appendfsync) {
        Durability::Reached => Release::Now,
        Durability::Pending => Release::Later,
        Durability::Failed => Release::Never,
    }
}

/// The fence comes last, since the node may be replaced while it waits for its disk.
#[inline]
pub fn release(node: &mut Node, client: Handle) -> Release {
    let verdict = by_disk(&node.persistence.aof, &node.settings, &node.clients[client]);
    if verdict != Release::Now {
        return verdict;
    }
    node.clients[client].shown = 0;
    if !node.clients[client].awaits_fence {
        return Release::Now;
    }
    if node.depth == 0 {
        effects::catch_up(node);
    }
    match node.replication.following_for() {
        Some(span) if span > PATIENCE => Release::Never,
        None if fence::is_open(node, Instant::now()) => {
            node.clients[client].awaits_fence = false;
            Release::Now
        }
        _ => Release::Later,
    }
}

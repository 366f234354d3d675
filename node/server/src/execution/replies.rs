//! When a client's output may leave. It must not show a change before that is as safe as promised.

use std::time::Duration;

use slotwise_commands::{Args, Outcome, fail};
use slotwise_host::{Instant, machine};
use slotwise_settings::{AppendFsync, KeyspaceEvents, Settings};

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
#[inline]
pub fn check_read(
    aof: &mut Aof,
    settings: &Settings,
    table: &Table,
    command: &Command,
    args: Args,
) -> Outcome {
    if is_strict(aof, settings) && shows_data(command) {
        check_keys(aof, table, command, args)
    } else {
        Ok(())
    }
}

fn check_keys(aof: &mut Aof, table: &Table, command: &Command, args: Args) -> Outcome {
    let Some(refusal) = aof.refusal() else { return Ok(()) };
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

/// Whether a client has been sent word of changes, which it is yet to take. A message may have been
/// published along with one, but is not worth a subscriber's connection when the disk fails.
pub fn has_heard_of_changes(
    aof: &Aof,
    settings: &Settings,
    clients: &Clients,
    handle: Handle,
) -> bool {
    let client = &clients[handle];
    let is_notified =
        || settings.notify_keyspace_events != KeyspaceEvents::NONE || aof.refusal().is_none();
    is_strict(aof, settings)
        && client.has_news()
        && (client.tracking.is_some()
            || clients.monitors.contains(&handle)
            || client.subscribed && is_notified())
}

#[inline]
fn by_disk(aof: &Aof, settings: &Settings, client: &Client) -> Release {
    match aof.durability(client.shown, settings.appendfsync) {
        Durability::Reached => Release::Now,
        Durability::Pending => Release::Later,
        Durability::Failed => Release::Never,
    }
}

/// Output leaves as a whole. Once its oldest part is safe nothing more may join it, or a client
/// that never pauses would never be answered.
#[inline]
pub fn is_overdue(aof: &Aof, settings: &Settings, client: &Client) -> bool {
    client.first_shown > 0
        && !matches!(aof.durability(client.first_shown, settings.appendfsync), Durability::Pending)
}

/// The fence comes last, since the node may be replaced while it waits for its disk.
#[inline]
pub fn release(node: &mut Node, client: Handle) -> Release {
    let verdict = by_disk(&node.persistence.aof, &node.settings, &node.clients[client]);
    let waiting = &mut node.clients[client];
    if verdict != Release::Now {
        if waiting.first_shown == 0 {
            waiting.first_shown = waiting.shown;
        }
        return verdict;
    }
    (waiting.shown, waiting.first_shown) = (0, 0);
    if !waiting.awaits_fence {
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

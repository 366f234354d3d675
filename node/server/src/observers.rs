//! The parts that follow changes to keys for clients: watchers, blocked clients, caches and
//! subscribers. What concerns several of them is here.

use slotwise_commands::{Event, Store};
use slotwise_resp::Protocol;
use slotwise_settings::{KeyspaceEvents, Settings};

use crate::blocked::{Blocked, finish_wait};
use crate::clients::{Clients, Closing, Handle, Role};
use crate::pubsub::{self, PubSub};
use crate::tracking::{self, Tracking};
use crate::watches::{self, Watches};

#[derive(Default)]
pub struct Observers {
    pub watches: Watches,
    pub blocked: Blocked,
    pub tracking: Tracking,
    pub pubsub: PubSub,
}

pub fn announce(
    observers: &mut Observers,
    clients: &mut Clients,
    store: &mut Store,
    settings: &Settings,
    author: Option<Handle>,
) {
    let mut events = std::mem::take(&mut store.journal.events);
    for Event { database, key, class, name, modifies } in events.drain(..) {
        let place = (database, key);
        if modifies {
            observers.watches.key_changed(&place);
            observers.blocked.key_changed(&place);
            if observers.tracking.clients() > 0 {
                let by_server = class.intersects(KeyspaceEvents::EXPIRED | KeyspaceEvents::EVICTED);
                tracking::key_changed(
                    &mut observers.tracking,
                    clients,
                    settings,
                    &place.1,
                    author.filter(|_| !by_server),
                );
            }
        }
        if settings.notify_keyspace_events.intersects(class) {
            pubsub::notify(&observers.pubsub, clients, settings, database, &place.1, name);
        }
    }
    events.shrink_to(64);
    store.journal.events = events;
}

/// For when whole databases are emptied or replaced.
pub fn databases_changed(
    tracking: &mut Tracking,
    blocked: &mut Blocked,
    clients: &mut Clients,
    settings: &Settings,
) {
    blocked.all_changed();
    if tracking.clients() > 0 {
        tracking::all_changed(tracking, clients, settings);
    }
}

/// Ends every mode that a client has entered.
pub fn leave_modes(observers: &mut Observers, clients: &mut Clients, client: Handle) {
    watches::abandon(&mut observers.watches, clients, client);
    pubsub::forget(&mut observers.pubsub, clients, client);
    tracking::disable(&mut observers.tracking, clients, client);
    clients.monitors.retain(|&monitor| monitor != client);
}

pub fn remove_client(
    observers: &mut Observers,
    clients: &mut Clients,
    settings: &Settings,
    client: Handle,
) {
    leave_modes(observers, clients, client);
    finish_wait(&mut observers.blocked, clients, settings, client, |_| {});
    clients.remove(client);
}

/// One line of CLIENT LIST.
pub fn describe(pubsub: &PubSub, watches: &Watches, clients: &Clients, handle: Handle) -> String {
    let client = &clients[handle];
    let mode = client.tracking.as_ref();
    let flags = [
        (clients.monitors.contains(&handle), 'O'),
        (client.role == Role::Replica, 'S'),
        (client.role == Role::Source, 'M'),
        (client.subscribed, 'P'),
        (client.transaction.is_some(), 'x'),
        (client.wait.is_some() || clients.is_held(handle), 'b'),
        (mode.is_some(), 't'),
        (mode.is_some_and(|mode| mode.broken), 'R'),
        (mode.is_some_and(|mode| mode.broadcast), 'B'),
        (watches.is_disturbed(handle), 'd'),
        (client.closing == Closing::AfterReply, 'c'),
        (client.peer.is_local && client.peer.ip.is_empty(), 'U'),
        (client.readonly, 'r'),
        (client.no_evict, 'e'),
        (client.no_touch, 'T'),
    ];
    let flags: String =
        flags.into_iter().filter_map(|(set, letter)| set.then_some(letter)).collect();
    let input = client.input();
    let (queued, queued_bytes) = client
        .transaction
        .as_ref()
        .map_or((-1, 0), |queue| (queue.commands.len() as i64, queue.bytes));
    let ([channels, patterns, shard_channels], output) = (pubsub.counts(handle), client.output());
    format!(
        "id={} addr={} laddr={} fd={} name={} age={} idle={} flags={} db={} sub={channels} psub={patterns} \
         ssub={shard_channels} multi={queued} qbuf={input} qbuf-free=0 argv-mem=0 multi-mem={queued_bytes} rbs=0 rbp=0 \
         obl=0 oll={} omem={output} tot-mem={} events={} cmd={} user={} redir={} resp={} lib-name={} lib-ver={}",
        client.id,
        client.peer.address,
        client.peer.local_address,
        client.peer.descriptor,
        client.name,
        client.created.elapsed().as_secs(),
        client.last_active.elapsed().as_secs(),
        if flags.is_empty() { "N" } else { &flags },
        client.database,
        usize::from(output > 0),
        client.memory(),
        if output > 0 { "rw" } else { "r" },
        client.last_command.map_or("NULL", |command| command.spec.name),
        client.user.borrow().name,
        mode.map_or(-1, |mode| mode.redirect as i64),
        2 + u8::from(client.protocol() == Protocol::Resp3),
        client.library[0],
        client.library[1],
    )
}

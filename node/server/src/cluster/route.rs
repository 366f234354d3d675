//! Finds a command's keys, and asks the routing whether they are served here.

use slotwise_bus::{Access, KeyCounts, Redirect, Routing};
use slotwise_commands::{Args, Flags, KeyFlags, Outcome, Stop, Store};
use slotwise_keyspace::Key;
use slotwise_settings::Settings;
use slotwise_slot::Slot;
use smallvec::SmallVec;

use crate::blocked::{self, Blocked};
use crate::clients::{Client, Clients, Role};
use crate::scripting::{self, Scripting};
use crate::table::{Command, borrowed};

/// `key` is the command's only key, if that is known already.
#[inline]
pub fn check(
    routing: &Routing,
    client: &Client,
    command: &Command,
    args: Args,
    key: Option<Key>,
    store: &Store,
    scripting: &Scripting,
) -> Outcome {
    let slot = key.map(|key| key.place.slot).or_else(|| common_slot(command, args));
    if slot.is_some_and(|slot| routing.serves(slot)) || client.role == Role::Source {
        return Ok(());
    }
    route_in_full(scripting, store, routing, client, command, args)
        .map_err(|redirect| Stop::error(redirect.to_string()))
}

/// The slot of all the keys, if there are any and they have the same.
fn common_slot(command: &Command, args: Args) -> Option<Slot> {
    let (mut first, mut agree) = (None, true);
    command.spec.for_each_key(args, |key, _| {
        let slot = Slot::of(key);
        agree &= *first.get_or_insert(slot) == slot;
    });
    first.filter(|_| agree)
}

fn route_in_full(
    scripting: &Scripting,
    store: &Store,
    routing: &Routing,
    client: &Client,
    command: &Command,
    args: Args,
) -> Result<(), Redirect> {
    let transaction = client.transaction.as_ref().filter(|_| command.spec.name == "exec");
    let queued: Vec<_> = transaction
        .into_iter()
        .flat_map(|queue| &queue.commands)
        .map(|(command, args)| (*command, borrowed(args)))
        .collect();
    let (mut keys, mut only_channels) = (SmallVec::<[&[u8]; 8]>::new(), true);
    for (command, args) in
        queued.iter().map(|(command, args)| (*command, &args[..])).chain([(command, args)])
    {
        command.spec.for_each_key(args, |key, flags| {
            keys.push(key);
            only_channels &= flags.contains(KeyFlags::NOT_KEY);
        });
    }
    let Some(slot) = keys.first().map(|key| Slot::of(key)) else { return Ok(()) };
    if keys[1..].iter().any(|key| Slot::of(key) != slot) {
        return Err(routing.cross_slot(slot));
    }
    if routing.serves(slot) {
        return Ok(());
    }
    let flags = transaction.map_or_else(
        || scripting::flags_of(scripting, command, args),
        |transaction| transaction.flags(),
    );
    let access = Access {
        write: flags.contains(Flags::WRITE),
        readonly: client.readonly,
        asking: client.asking || command.is(Flags::ASKING),
        migrate: command.spec.name == "migrate",
        shard_pubsub: only_channels,
        tls: client.peer.tls,
    };
    routing.route(slot, access, || count(store, keys.into_vec()))
}

fn count(store: &Store, mut keys: Vec<&[u8]>) -> KeyCounts {
    keys.sort_unstable();
    keys.dedup();
    let keyspace = &store.keyspace;
    let exists = |key: &&&[u8]| keyspace[0].get(keyspace.layout().key(key)).is_some();
    let present = keys.iter().filter(exists).count();
    KeyCounts { present, missing: keys.len() - present }
}

pub fn is_redirection(error: &str) -> bool {
    ["MOVED ", "ASK ", "TRYAGAIN ", "CROSSSLOT ", "CLUSTERDOWN "]
        .iter()
        .any(|code| error.starts_with(code))
}

/// A client must not go on waiting for a key that will change on another node.
pub fn redirect_blocked(
    blocked: &mut Blocked,
    clients: &mut Clients,
    routing: &Routing,
    settings: &Settings,
) {
    blocked::redirect_blocked(blocked, clients, settings, |client, command, key| {
        let access = Access {
            write: command.is(Flags::WRITE),
            readonly: client.readonly,
            asking: true,
            tls: client.peer.tls,
            ..Access::default()
        };
        let routed = routing.route(Slot::of(key), access, || KeyCounts { present: 1, missing: 0 });
        Some(routed.err()?.to_string())
    });
}

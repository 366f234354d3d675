//! Publish and subscribe: channels, patterns, shard channels and keyspace events.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::FxHashMap;
use slotwise_commands::{Args, Outcome, Stop, Store};
use slotwise_resp::{Reply, glob};
use slotwise_settings::{KeyspaceEvents, Settings};
use slotwise_slot::{Slot, SlotSet};

use crate::clients::{Clients, Handle};

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Channel,
    Pattern,
    Shard,
}

impl Kind {
    pub const ALL: [Kind; 3] = [Kind::Channel, Kind::Pattern, Kind::Shard];

    fn word(self, ending: &str) -> String {
        format!("{}{ending}", ["", "p", "s"][self as usize])
    }
}

#[derive(Default)]
pub struct PubSub {
    listeners: [BTreeMap<Vec<u8>, BTreeSet<Handle>>; 3],
    subscriptions: FxHashMap<Handle, [BTreeSet<Vec<u8>>; 3]>,
}

impl PubSub {
    #[inline]
    pub fn clients(&self) -> usize {
        self.subscriptions.len()
    }

    pub fn names(&self, kind: Kind) -> usize {
        self.listeners[kind as usize].len()
    }

    pub fn counts(&self, client: Handle) -> [usize; 3] {
        self.subscriptions.get(&client).map_or([0; 3], |names| names.each_ref().map(BTreeSet::len))
    }

    pub fn of(&self, client: Handle, kind: Kind) -> Vec<Vec<u8>> {
        self.subscriptions
            .get(&client)
            .into_iter()
            .flat_map(|names| names[kind as usize].iter().cloned())
            .collect()
    }

    fn add(&mut self, client: Handle, kind: Kind, name: &[u8]) {
        self.listeners[kind as usize].entry(name.to_vec()).or_default().insert(client);
        self.subscriptions.entry(client).or_default()[kind as usize].insert(name.to_vec());
    }

    fn remove(&mut self, client: Handle, kind: Kind, name: &[u8]) {
        let listeners = &mut self.listeners[kind as usize];
        if listeners
            .get_mut(name)
            .is_some_and(|handles| handles.remove(&client) && handles.is_empty())
        {
            listeners.remove(name);
        }
        if self
            .subscriptions
            .get_mut(&client)
            .is_some_and(|names| names[kind as usize].remove(name))
            && self.counts(client) == [0; 3]
        {
            self.subscriptions.remove(&client);
        }
    }
}

fn confirm(
    pubsub: &PubSub,
    clients: &mut Clients,
    client: Handle,
    kind: Kind,
    verb: &str,
    name: Option<&[u8]>,
    reply: &mut Reply,
) {
    let [channels, patterns, shard_channels] = pubsub.counts(client);
    clients[client].subscribed = channels + patterns + shard_channels > 0;
    reply.push(3);
    reply.bulk(kind.word(verb));
    reply.bulk_or_null(name);
    reply.count(if kind == Kind::Shard { shard_channels } else { channels + patterns });
}

pub fn subscribe(
    pubsub: &mut PubSub,
    clients: &mut Clients,
    store: &mut Store,
    client: Handle,
    args: Args,
    reply: &mut Reply,
    kind: Kind,
) -> Outcome {
    for name in &args[1..] {
        pubsub.add(client, kind, name);
        confirm(pubsub, clients, client, kind, "subscribe", Some(name), reply);
    }
    store.journal.observed = true;
    Ok(())
}

pub fn unsubscribe(
    pubsub: &mut PubSub,
    clients: &mut Clients,
    client: Handle,
    args: Args,
    reply: &mut Reply,
    kind: Kind,
) -> Outcome {
    let names = if args.len() > 1 {
        args[1..].iter().map(|name| name.to_vec()).collect()
    } else {
        pubsub.of(client, kind)
    };
    for name in &names {
        pubsub.remove(client, kind, name);
        confirm(pubsub, clients, client, kind, "unsubscribe", Some(name), reply);
    }
    if names.is_empty() {
        confirm(pubsub, clients, client, kind, "unsubscribe", None, reply);
    }
    Ok(())
}

pub fn forget(pubsub: &mut PubSub, clients: &mut Clients, client: Handle) {
    for kind in Kind::ALL {
        pubsub.of(client, kind).iter().for_each(|name| pubsub.remove(client, kind, name));
    }
    clients[client].subscribed = false;
}

/// Ends the subscriptions to shard channels outside these slots, and tells their handles.
pub fn keep_shard_channels(
    pubsub: &mut PubSub,
    clients: &mut Clients,
    settings: &Settings,
    slots: &SlotSet,
) {
    let lost = pubsub.listeners[Kind::Shard as usize]
        .iter()
        .filter(|(name, _)| !slots.contains(Slot::of(name)));
    let lost: Vec<_> = lost
        .flat_map(|(name, handles)| handles.iter().map(|&client| (client, name.clone())))
        .collect();
    for (client, name) in lost {
        let mut notice = Reply::new(clients[client].protocol());
        pubsub.remove(client, Kind::Shard, &name);
        confirm(pubsub, clients, client, Kind::Shard, "unsubscribe", Some(&name), &mut notice);
        clients[client].deliver(settings, |reply| reply.raw(notice.bytes()));
    }
}

/// Gives a message to this node's listeners, and returns how many there were.
pub fn deliver(
    pubsub: &PubSub,
    clients: &mut Clients,
    settings: &Settings,
    channel: &[u8],
    message: &[u8],
    sharded: bool,
) -> usize {
    let (listeners, mut count) = (&pubsub.listeners, 0);
    let mut send = |handles: &BTreeSet<Handle>, parts: &[&[u8]]| {
        count += handles.len();
        for &client in handles {
            clients[client].deliver(settings, |reply| {
                reply.push(parts.len());
                parts.iter().for_each(|part| reply.bulk(part));
            });
        }
    };
    let (kind, word): (_, &[u8]) =
        if sharded { (Kind::Shard, b"smessage") } else { (Kind::Channel, b"message") };
    listeners[kind as usize]
        .get(channel)
        .into_iter()
        .for_each(|handles| send(handles, &[word, channel, message]));
    for (pattern, handles) in listeners[Kind::Pattern as usize]
        .iter()
        .filter(|(pattern, _)| !sharded && glob::matches(pattern, channel))
    {
        send(handles, &[b"pmessage", pattern, channel, message]);
    }
    count
}

pub fn notify(
    pubsub: &PubSub,
    clients: &mut Clients,
    settings: &Settings,
    database: usize,
    key: &[u8],
    event: &str,
) {
    let wanted = settings.notify_keyspace_events;
    for (class, scope, subject, message) in [
        (KeyspaceEvents::KEYSPACE, "keyspace", key, event.as_bytes()),
        (KeyspaceEvents::KEYEVENT, "keyevent", event.as_bytes(), key),
    ] {
        if wanted.contains(class) {
            deliver(
                pubsub,
                clients,
                settings,
                &[format!("__{scope}@{database}__:").as_bytes(), subject].concat(),
                message,
                false,
            );
        }
    }
}

pub fn channels(pubsub: &PubSub, args: Args, reply: &mut Reply, kind: Kind) -> Outcome {
    if args.len() > 3 {
        return Err(Stop::subcommand_syntax(args));
    }
    let names = pubsub.listeners[kind as usize].keys();
    reply.bulks(
        names
            .filter(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name)))
            .collect::<Vec<_>>(),
    );
    Ok(())
}

pub fn numsub(pubsub: &PubSub, args: Args, reply: &mut Reply, kind: Kind) -> Outcome {
    reply.array(2 * (args.len() - 2));
    for name in &args[2..] {
        reply.bulk(name);
        reply.count(pubsub.listeners[kind as usize].get(*name).map_or(0, BTreeSet::len));
    }
    Ok(())
}

pub fn numpat(pubsub: &PubSub, reply: &mut Reply) -> Outcome {
    reply.count(pubsub.names(Kind::Pattern));
    Ok(())
}

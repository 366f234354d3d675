//! Publish and subscribe: channels, patterns, shard channels and keyspace events.

use std::collections::{BTreeSet, HashMap};

use slotwise_resp::glob;
use slotwise_settings::KeyspaceEvents;
use slotwise_slot::{Slot, SlotSet};

use crate::prelude::*;

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("subscribe", -2, "pubsub noscript loading stale subscribed", "", "Listens to channels.", |node, client, args, reply| subscribe(node, client, args, reply, Kind::Channel)),
    Row("psubscribe", -2, "pubsub noscript loading stale subscribed", "", "Listens to the channels that match patterns.", |node, client, args, reply| subscribe(node, client, args, reply, Kind::Pattern)),
    Row("ssubscribe", -2, "pubsub noscript loading stale subscribed", "1..-1 not_key", "Listens to shard channels.", |node, client, args, reply| subscribe(node, client, args, reply, Kind::Shard)),
    Row("unsubscribe", -1, "pubsub noscript loading stale subscribed", "", "Stops listening to channels.", |node, client, args, reply| unsubscribe(node, client, args, reply, Kind::Channel)),
    Row("punsubscribe", -1, "pubsub noscript loading stale subscribed", "", "Stops listening to patterns.", |node, client, args, reply| unsubscribe(node, client, args, reply, Kind::Pattern)),
    Row("sunsubscribe", -1, "pubsub noscript loading stale subscribed", "1..-1 not_key", "Stops listening to shard channels.", |node, client, args, reply| unsubscribe(node, client, args, reply, Kind::Shard)),
    Row("publish", 3, "pubsub loading stale fast may_replicate", "", "Sends a message to a channel, on every node.", |node, _, args, reply| publish(node, args, reply, false)),
    Row("spublish", 3, "pubsub loading stale fast may_replicate", "1 not_key", "Sends a message to a shard channel.", |node, _, args, reply| publish(node, args, reply, true)),
    Row("pubsub|channels", -2, "pubsub loading stale", "", "Lists the channels that have listeners here.", |node, _, args, reply| channels(node, args, reply, Kind::Channel)),
    Row("pubsub|shardchannels", -2, "pubsub loading stale", "", "Lists the shard channels that have listeners here.", |node, _, args, reply| channels(node, args, reply, Kind::Shard)),
    Row("pubsub|numsub", -2, "pubsub loading stale", "", "Counts the listeners of channels.", |node, _, args, reply| numsub(node, args, reply, Kind::Channel)),
    Row("pubsub|shardnumsub", -2, "pubsub loading stale", "", "Counts the listeners of shard channels.", |node, _, args, reply| numsub(node, args, reply, Kind::Shard)),
    Row("pubsub|numpat", 2, "pubsub loading stale", "", "Counts the patterns that have listeners.", numpat),
];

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
    listeners: [HashMap<Vec<u8>, BTreeSet<Handle>>; 3],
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
            .is_some_and(|clients| clients.remove(&client) && clients.is_empty())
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
    node: &mut Node,
    client: Handle,
    kind: Kind,
    verb: &str,
    name: Option<&[u8]>,
    reply: &mut Reply,
) {
    let [channels, patterns, shard_channels] = node.pubsub.counts(client);
    node.clients[client].subscribed = channels + patterns + shard_channels > 0;
    reply.push(3);
    reply.bulk(kind.word(verb));
    reply.bulk_or_null(name);
    reply.count(if kind == Kind::Shard { shard_channels } else { channels + patterns });
}

fn subscribe(
    node: &mut Node,
    client: Handle,
    args: Args,
    reply: &mut Reply,
    kind: Kind,
) -> Outcome {
    if kind == Kind::Shard && node.depth > 0 {
        return fail("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client");
    }
    for name in &args[1..] {
        node.pubsub.add(client, kind, name);
        confirm(node, client, kind, "subscribe", Some(name), reply);
    }
    node.store.journal.observed = true;
    Ok(())
}

fn unsubscribe(
    node: &mut Node,
    client: Handle,
    args: Args,
    reply: &mut Reply,
    kind: Kind,
) -> Outcome {
    let names = if args.len() > 1 {
        args[1..].iter().map(|name| name.to_vec()).collect()
    } else {
        node.pubsub.of(client, kind)
    };
    for name in &names {
        node.pubsub.remove(client, kind, name);
        confirm(node, client, kind, "unsubscribe", Some(name), reply);
    }
    if names.is_empty() {
        confirm(node, client, kind, "unsubscribe", None, reply);
    }
    Ok(())
}

pub fn forget(node: &mut Node, client: Handle) {
    for kind in Kind::ALL {
        node.pubsub.of(client, kind).iter().for_each(|name| node.pubsub.remove(client, kind, name));
    }
    node.clients[client].subscribed = false;
}

/// Ends the subscriptions to shard channels outside these slots, and tells their clients.
pub fn keep_shard_channels(node: &mut Node, slots: &SlotSet) {
    let lost = node.pubsub.listeners[Kind::Shard as usize]
        .iter()
        .filter(|(name, _)| !slots.contains(Slot::of(name)));
    let lost: Vec<_> = lost
        .flat_map(|(name, clients)| clients.iter().map(|&client| (client, name.clone())))
        .collect();
    for (client, name) in lost {
        let mut notice = Reply::new(node.clients[client].protocol());
        node.pubsub.remove(client, Kind::Shard, &name);
        confirm(node, client, Kind::Shard, "unsubscribe", Some(&name), &mut notice);
        node.clients[client].deliver(&node.settings, |reply| reply.raw(notice.bytes()));
    }
}

/// Gives a message to this node's listeners, and returns how many there were.
pub fn deliver(node: &mut Node, channel: &[u8], message: &[u8], sharded: bool) -> usize {
    let (listeners, mut count) = (&node.pubsub.listeners, 0);
    let mut send = |clients: &BTreeSet<Handle>, parts: &[&[u8]]| {
        count += clients.len();
        for &client in clients {
            node.clients[client].deliver(&node.settings, |reply| {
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
        .for_each(|clients| send(clients, &[word, channel, message]));
    for (pattern, clients) in listeners[Kind::Pattern as usize]
        .iter()
        .filter(|(pattern, _)| !sharded && glob::matches(pattern, channel))
    {
        send(clients, &[b"pmessage", pattern, channel, message]);
    }
    count
}

pub fn notify(node: &mut Node, database: usize, key: &[u8], event: &str) {
    let wanted = node.settings.notify_keyspace_events;
    for (class, scope, subject, message) in [
        (KeyspaceEvents::KEYSPACE, "keyspace", key, event.as_bytes()),
        (KeyspaceEvents::KEYEVENT, "keyevent", event.as_bytes(), key),
    ] {
        if wanted.contains(class) {
            deliver(
                node,
                &[format!("__{scope}@{database}__:").as_bytes(), subject].concat(),
                message,
                false,
            );
        }
    }
}

fn publish(node: &mut Node, args: Args, reply: &mut Reply, sharded: bool) -> Outcome {
    reply.count(deliver(node, args[1], args[2], sharded));
    match &node.cluster {
        Some(cluster) => cluster.bus.publish(args[1], args[2], sharded),
        None => node.store.journal.record_passing(args),
    }
    Ok(())
}

fn channels(node: &mut Node, args: Args, reply: &mut Reply, kind: Kind) -> Outcome {
    if args.len() > 3 {
        return Err(Stop::subcommand_syntax(args));
    }
    let names = node.pubsub.listeners[kind as usize].keys();
    reply.bulks(
        names
            .filter(|name| args.get(2).is_none_or(|pattern| glob::matches(pattern, name)))
            .collect::<Vec<_>>(),
    );
    Ok(())
}

fn numsub(node: &mut Node, args: Args, reply: &mut Reply, kind: Kind) -> Outcome {
    reply.array(2 * (args.len() - 2));
    for name in &args[2..] {
        reply.bulk(name);
        reply.count(node.pubsub.listeners[kind as usize].get(*name).map_or(0, BTreeSet::len));
    }
    Ok(())
}

fn numpat(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    reply.count(node.pubsub.names(Kind::Pattern));
    Ok(())
}

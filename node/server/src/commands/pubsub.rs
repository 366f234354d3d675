//! The commands of publish and subscribe.

use slotwise_commands::{Args, Outcome, Row, Stop};
use slotwise_resp::Reply;

use crate::node::{Node, ServerHandler};
use crate::pubsub::{self, Kind};

#[rustfmt::skip]
pub const ROWS: &[Row<ServerHandler>] = &[
    Row("subscribe", -2, "pubsub noscript loading stale subscribed", "", "Listens to channels.", |node, client, args, reply| pubsub::subscribe(&mut node.observers.pubsub, &mut node.clients, &mut node.store, client, args, reply, Kind::Channel)),
    Row("psubscribe", -2, "pubsub noscript loading stale subscribed", "", "Listens to the channels that match patterns.", |node, client, args, reply| pubsub::subscribe(&mut node.observers.pubsub, &mut node.clients, &mut node.store, client, args, reply, Kind::Pattern)),
    Row("ssubscribe", -2, "pubsub noscript loading stale subscribed", "1..-1 not_key", "Listens to shard channels.", |node, client, args, reply| if node.depth > 0 { Err(NESTED) } else { pubsub::subscribe(&mut node.observers.pubsub, &mut node.clients, &mut node.store, client, args, reply, Kind::Shard) }),
    Row("unsubscribe", -1, "pubsub noscript loading stale subscribed", "", "Stops listening to channels.", |node, client, args, reply| pubsub::unsubscribe(&mut node.observers.pubsub, &mut node.clients, client, args, reply, Kind::Channel)),
    Row("punsubscribe", -1, "pubsub noscript loading stale subscribed", "", "Stops listening to patterns.", |node, client, args, reply| pubsub::unsubscribe(&mut node.observers.pubsub, &mut node.clients, client, args, reply, Kind::Pattern)),
    Row("sunsubscribe", -1, "pubsub noscript loading stale subscribed", "1..-1 not_key", "Stops listening to shard channels.", |node, client, args, reply| pubsub::unsubscribe(&mut node.observers.pubsub, &mut node.clients, client, args, reply, Kind::Shard)),
    Row("publish", 3, "pubsub loading stale fast may_replicate", "", "Sends a message to a channel, on every node.", |node, _, args, reply| publish(node, args, reply, false)),
    Row("spublish", 3, "pubsub loading stale fast may_replicate", "1 not_key", "Sends a message to a shard channel.", |node, _, args, reply| publish(node, args, reply, true)),
    Row("pubsub|channels", -2, "pubsub loading stale", "", "Lists the channels that have listeners here.", |node, _, args, reply| pubsub::channels(&node.observers.pubsub, args, reply, Kind::Channel)),
    Row("pubsub|shardchannels", -2, "pubsub loading stale", "", "Lists the shard channels that have listeners here.", |node, _, args, reply| pubsub::channels(&node.observers.pubsub, args, reply, Kind::Shard)),
    Row("pubsub|numsub", -2, "pubsub loading stale", "", "Counts the listeners of channels.", |node, _, args, reply| pubsub::numsub(&node.observers.pubsub, args, reply, Kind::Channel)),
    Row("pubsub|shardnumsub", -2, "pubsub loading stale", "", "Counts the listeners of shard channels.", |node, _, args, reply| pubsub::numsub(&node.observers.pubsub, args, reply, Kind::Shard)),
    Row("pubsub|numpat", 2, "pubsub loading stale", "", "Counts the patterns that have listeners.", |node, _, _, reply| pubsub::numpat(&node.observers.pubsub, reply)),
];
const NESTED: Stop = Stop::fixed("ERR SSUBSCRIBE isn't allowed for a DENY BLOCKING client");

fn publish(node: &mut Node, args: Args, reply: &mut Reply, sharded: bool) -> Outcome {
    reply.count(pubsub::deliver(
        &node.observers.pubsub,
        &mut node.clients,
        &node.settings,
        args[1],
        args[2],
        sharded,
    ));
    match &node.cluster {
        Some(cluster) => cluster.bus.publish(args[1], args[2], sharded),
        None => node.store.journal.record_passing(args),
    }
    Ok(())
}

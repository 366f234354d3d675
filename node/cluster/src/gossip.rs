//! What a heartbeat says about other members.

use crate::context::{Context, flags_of};
use crate::wire::{Body, Dialect, Extensions, Gossip, Heartbeat, NodeFlags};
use crate::{Member, NodeId, Time};

/// The wire counts entries and extensions in 16 bits.
const MOST_ENTRIES: usize = 60_000;

/// Whom a heartbeat gossips about.
#[derive(Clone, Copy)]
pub(crate) enum Topic<'a> {
    /// A tenth of the members, so that each is mentioned often within a node timeout, and every
    /// suspect, so that reports meet before they expire.
    Sample,
    Everyone,
    Only(&'a [NodeId]),
}

pub(crate) fn compose(cx: &mut Context, topic: Topic, dialect: Dialect) -> Heartbeat {
    let gossip = match topic {
        Topic::Sample => sample(cx),
        Topic::Everyone => entries(cx.view.peers().iter()),
        Topic::Only(ids) => entries(ids.iter().filter_map(|&id| cx.view.get(id))),
    };
    Heartbeat { gossip, extensions: extensions(cx, dialect) }
}

/// Sends a pong that nobody asked for. Returns whether there was a link to send it on.
pub(crate) fn tell(cx: &mut Context, id: NodeId, topic: Topic) -> bool {
    let Some(link) = cx.view.get(id).and_then(|member| cx.link_to(member)) else { return false };
    let heartbeat = compose(cx, topic, cx.view[id].contact.dialect);
    cx.send_on(link, Body::Pong(heartbeat));
    true
}

/// Tells everyone this node's own state.
pub(crate) fn announce(cx: &mut Context) {
    for (id, _) in cx.connected_peers() {
        tell(cx, id, Topic::Only(&[]));
    }
}

fn sample(cx: &mut Context) -> Vec<Gossip> {
    let peers = cx.view.peers();
    let wanted = (cx.view.members().len() / 10).max(3).min(peers.len());
    // One pick from each of `wanted` equal stretches gives distinct members without a shuffle.
    let picks = (0..wanted).map(|stretch| {
        let (start, end) = (stretch * peers.len() / wanted, (stretch + 1) * peers.len() / wanted);
        &peers[start + cx.random.index(end - start)]
    });
    let suspects = cx.view.suspects().map(|id| &cx.view[id]);
    entries(picks.filter(|peer| peer.is_up() || peer.is_failed()).chain(suspects))
}

fn entries<'a>(members: impl Iterator<Item = &'a Member>) -> Vec<Gossip> {
    let seconds = |time: Time| (time.0 / 1000) as u32;
    let entry = |member: &Member| Gossip {
        id: member.id,
        ping_sent: member.contact.ping_sent.map_or(0, seconds),
        pong_received: seconds(member.contact.pong_received),
        address: member.address,
        flags: flags_of(member).with(NodeFlags::NO_ADDRESS, !member.address.host.is_known()),
    };
    members.filter(|member| member.handshake.is_none()).take(MOST_ENTRIES).map(entry).collect()
}

fn extensions(cx: &Context, dialect: Dialect) -> Extensions {
    let myself = cx.view.myself();
    let mut extensions = Extensions::default();
    if dialect >= Dialect::Hostname {
        extensions.hostname = myself.hostname.clone();
    }
    if dialect == Dialect::Full {
        extensions.human_name = myself.human_name.clone();
        extensions.shard = Some(cx.view.shard_of(myself));
        // Rounding down lets a ban die out, however often it is passed around.
        let bans = cx.bans.iter().map(|(&id, until)| (id, until.since(cx.now) / 1000));
        extensions.forgotten = bans.filter(|&(_, left)| left > 0).take(MOST_ENTRIES).collect();
    }
    extensions
}

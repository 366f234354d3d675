//! Keeps a link to every member, and pings over it.

use crate::context::Context;
use crate::gossip::{self, Topic};
use crate::wire::Body;
use crate::{Direction, LinkId, Member, Millis, NodeId, Time, lease};

/// Dials that follow a lost link without a pause. A dying process may still accept the first.
const PROMPT_DIALS: u32 = 3;
const LOOKUP_INTERVAL: Millis = 500;

#[derive(Debug, Default)]
pub(crate) struct Heartbeats {
    last_round: Time,
}

impl Heartbeats {
    pub fn tick(&mut self, cx: &mut Context) {
        let watch_interval = watch_interval(cx);
        for position in 0..cx.view.peers().len() {
            let peer = &cx.view.peers()[position];
            let id = peer.id;
            match peer.contact.outbound {
                None => redial(cx, id),
                Some(link) if is_stuck(cx, peer, link) => {
                    cx.close(link);
                    redial(cx, id);
                }
                Some(_) if is_due(cx, peer, watch_interval) => ping(cx, id),
                Some(_) => {}
            }
        }
        if cx.now.since(self.last_round) >= 1000 {
            self.last_round = cx.now;
            ping_at_random(cx);
            close_strangers(cx);
        }
    }
}

/// How long voters let each other stay silent before they ping. Suspicion comes this much later
/// than the node timeout, so it is short where the cluster is small enough to afford it.
fn watch_interval(cx: &Context) -> Millis {
    let timeout = cx.config.node_timeout;
    (timeout / 20).max(cx.view.slots.owners().len() as u64 * 20).min(timeout / 2)
}

fn is_due(cx: &Context, peer: &Member, watch_interval: Millis) -> bool {
    let watched = || cx.view.is_voter() && cx.view.slots.is_owner(peer.id);
    peer.contact.ping_sent.is_none()
        && (cx.now.since(peer.contact.pong_received) > cx.config.node_timeout / 2
            || (cx.now.since(peer.contact.heard) >= watch_interval
                || lease::is_due(cx, peer, watch_interval))
                && watched())
}

/// A link may be dead while its peer is not. Traffic on the peer's own link proves nothing here.
fn is_stuck(cx: &Context, peer: &Member, link: LinkId) -> bool {
    let Some(waiting_since) = peer.contact.ping_sent else { return false };
    let Some(link) = cx.links.get(link) else { return false };
    let mut patience = cx.config.node_timeout / 2;
    let by_address = link.direction == Direction::Outbound { by_hostname: false };
    if link.peer.is_none() && by_address && !peer.hostname.is_empty() {
        // The address may be a dead one, and the hostname is waiting for its turn.
        patience = patience.min(1000);
    }
    cx.now.since(waiting_since.max(link.active)) > patience
}

/// Replaces a lost link at once, unless that has been tried too often to be worth the haste.
pub(crate) fn redial_promptly(cx: &mut Context, id: NodeId) {
    let contact = &cx.view[id].contact;
    if contact.outbound.is_none() && contact.dials < PROMPT_DIALS {
        redial(cx, id);
    }
}

/// Dials a member's address or, now and then while that fails, its hostname: when every node has
/// moved, DNS is the only thing left that knows where.
pub(crate) fn redial(cx: &mut Context, id: NodeId) {
    let now = cx.now;
    let member = &mut cx.view[id];
    // A member that cannot be dialled times out like one that does not answer.
    member.contact.ping_sent.get_or_insert(now);
    let has_address = member.address.host.is_known();
    let by_hostname = !member.hostname.is_empty()
        && (!has_address || !member.contact.dials.is_multiple_of(2))
        && now.since(member.contact.last_lookup) >= LOOKUP_INTERVAL;
    if by_hostname {
        member.contact.last_lookup = now;
    }
    if by_hostname || has_address {
        cx.dial(id, by_hostname);
    }
}

pub(crate) fn ping(cx: &mut Context, id: NodeId) {
    let Some(link) = cx.link_to(&cx.view[id]) else { return };
    let now = cx.now;
    let member = &mut cx.view[id];
    member.contact.ping_sent.get_or_insert(now);
    let meeting = member.handshake.is_some();
    let whole_roster = std::mem::take(&mut member.contact.owed_roster) || meeting;
    let dialect = member.contact.dialect;
    lease::pinged(cx, id);
    let topic = if whole_roster { Topic::Everyone } else { Topic::Sample };
    let heartbeat = gossip::compose(cx, topic, dialect);
    cx.send_on(link, if meeting { Body::Meet(heartbeat) } else { Body::Ping(heartbeat) });
}

/// Pings the longest unheard of five, which keeps gossip moving whatever the node timeout.
fn ping_at_random(cx: &mut Context) {
    let peers = cx.view.peers();
    let picks = (0..5).filter_map(|_| peers.get(cx.random.index(peers.len())));
    let idle = picks.filter(|peer| peer.contact.ping_sent.is_none());
    if let Some(id) = idle.min_by_key(|peer| peer.contact.pong_received).map(|peer| peer.id) {
        ping(cx, id);
    }
}

/// A member has one inbound link at most. This bounds the links of everyone else.
fn close_strangers(cx: &mut Context) {
    let patience = (2 * cx.config.node_timeout).max(10_000);
    let strangers = cx.links.iter().filter(|(_, link)| link.member.is_none());
    let idle = strangers.filter(|(_, link)| cx.now.since(link.active) > patience);
    for link in idle.map(|(id, _)| id).collect::<Vec<_>>() {
        cx.close(link);
    }
}

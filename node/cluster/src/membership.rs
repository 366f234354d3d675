//! Who belongs to the cluster and where they are: MEET, introductions, addresses and bans.

use std::net::IpAddr;

use tracing::{info, warn};

use crate::context::Context;
use crate::gossip::{self, Topic};
use crate::wire::{Body, Extensions, Gossip, Header, Message, NodeFlags};
use crate::{
    Address, Direction, Host, Link, LinkId, Member, Millis, NodeId, Role, Time, heartbeat,
};

const BAN: Millis = 60_000;
/// How long after a MEET the two nodes keep passing each other the members that they learn of.
const SPONSORSHIP: Millis = 10_000;

#[derive(Debug, Default)]
pub(crate) struct Membership {
    /// Members that we met, whom nobody else may know yet.
    met: Vec<NodeId>,
    /// Members that we heard of, and from whom.
    heard_of: Vec<(NodeId, NodeId)>,
    /// The other ends of recent MEETs. These pairs connect all that is being joined, so news
    /// passed along them reaches everyone, in whatever order the MEETs were given.
    sponsors: Vec<(NodeId, Time)>,
    next_introduction: Time,
    /// The address in `nodes.conf` may be from before a move.
    own_address_seen: bool,
}

impl Membership {
    /// Works out which member sent a message, if any did. Only MEET makes a stranger one.
    pub fn identify(&mut self, cx: &mut Context, id: LinkId, message: &Message) -> Option<NodeId> {
        let link = *cx.links.get(id)?;
        let sender = message.header.sender;
        if let (Some(ours), Some(theirs)) =
            (cx.config.identity, message.header.mark.and_then(|mark| mark.identity))
            && ours != theirs
        {
            tracing::debug!("Node {sender} belongs to another cluster: closing its link");
            cx.close(id);
            return None;
        }
        match (link.direction, link.member) {
            (Direction::Inbound { local }, _) => self.identify_caller(cx, id, local, message),
            (_, Some(dialled)) if dialled == sender => Some(sender),
            (_, Some(dialled)) if cx.view[dialled].handshake.is_some() => {
                self.finish_handshake(cx, id, dialled, sender)
            }
            (direction, dialled) => {
                cx.close(id);
                if let (Direction::Outbound { by_hostname: false }, Some(id)) = (direction, dialled)
                {
                    warn!("Node {sender} now answers at {}, not {id}", cx.view[id].address);
                    cx.view[id].address.host = Host::UNKNOWN;
                    cx.changed();
                }
                None
            }
        }
    }

    fn identify_caller(
        &mut self,
        cx: &mut Context,
        id: LinkId,
        local: IpAddr,
        message: &Message,
    ) -> Option<NodeId> {
        let link = *cx.links.get(id)?;
        let sender = message.header.sender;
        let meeting = matches!(message.body, Body::Meet(_));
        let known = cx.view.get(sender).is_some();
        if meeting || !self.own_address_seen && known || !cx.view.myself().address.host.is_known() {
            self.learn_own_address(cx, local);
        }
        if sender == cx.view.my_id() || link.member.is_some_and(|member| member != sender) {
            return None;
        }
        if !known {
            if !meeting {
                return None;
            }
            add(cx, Member::new(sender, address_of(&message.header, &link)));
            self.note_meeting(cx, sender);
        }
        if link.member.is_none() {
            // A member has one link to us, so the older one is dead.
            if let Some(older) = cx.view[sender].contact.inbound {
                cx.close(older);
            }
            cx.view[sender].contact.inbound = Some(id);
            cx.links.get_mut(id)?.member = Some(sender);
        }
        Some(sender)
    }

    fn learn_own_address(&mut self, cx: &mut Context, local: IpAddr) {
        self.own_address_seen = true;
        if !cx.config.address.host.is_known() && cx.view.myself().address.host != local.into() {
            cx.view.myself_mut().address.host = local.into();
            cx.changed();
        }
    }

    fn finish_handshake(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        temporary: NodeId,
        id: NodeId,
    ) -> Option<NodeId> {
        if let Some(known) = cx.view.get(id) {
            // Meeting a member again is how an administrator gives its new address.
            let lost = id != cx.view.my_id() && cx.link_to(known).is_none();
            let address = cx.view[temporary].address;
            cx.remove_member(temporary);
            if lost {
                relocate(cx, id, address);
            }
            return None;
        }
        let stand_in = cx.view.remove(temporary);
        cx.view.insert(Member { contact: stand_in.contact, ..Member::new(id, stand_in.address) });
        cx.links.get_mut(link)?.member = Some(id);
        cx.changed();
        self.note_meeting(cx, id);
        // It has our roster as of the MEET, which may have grown since.
        gossip::tell(cx, id, Topic::Everyone);
        Some(id)
    }

    fn note_meeting(&mut self, cx: &mut Context, id: NodeId) {
        info!("Met node {id} at {}", cx.view[id].address);
        cx.bans.remove(&id);
        // Gossip can bring back any member that a crash erases, but only if one is remembered.
        if cx.view.peers().iter().filter(|peer| peer.handshake.is_none()).count() == 1 {
            cx.commit();
        }
        self.met.push(id);
        self.sponsors.push((id, cx.now));
    }

    /// Takes in what a member says about a third node's existence and address.
    pub fn hear_of(&mut self, cx: &mut Context, sender: NodeId, entry: &Gossip) {
        let located = entry.address.host.is_known() && !entry.flags.has(NodeFlags::NO_ADDRESS);
        let failing = entry.flags.has(NodeFlags::SUSPECTED) || entry.flags.has(NodeFlags::FAILED);
        match cx.view.get(entry.id) {
            _ if !located || entry.flags.has(NodeFlags::HANDSHAKE) => {}
            None if cx.bans.contains_key(&entry.id) => {}
            None => {
                // It is pinged, never met: its address may belong to another cluster by now.
                let mut member = Member::new(entry.id, entry.address);
                if entry.flags.has(NodeFlags::REPLICA) {
                    member.role = Role::Replica(None);
                }
                add(cx, member);
                self.heard_of.push((entry.id, sender));
            }
            Some(member) if !member.is_up() && !failing && entry.pong_received != 0 => {
                relocate(cx, entry.id, entry.address);
            }
            Some(_) => {}
        }
    }

    /// Spreads new members at once, where gossip alone would take many seconds.
    pub fn introduce(&mut self, cx: &mut Context) {
        if self.met.is_empty() && self.heard_of.is_empty() || !cx.reached(self.next_introduction) {
            return;
        }
        // When many join together, a short pause lets one message name several of them.
        self.next_introduction = cx.now + cx.view.members().len() as u64 / 2;
        let (met, heard_of) = (std::mem::take(&mut self.met), std::mem::take(&mut self.heard_of));
        for position in 0..cx.view.peers().len() {
            let peer = &cx.view.peers()[position];
            let id = peer.id;
            let mut news: Vec<_> = met.iter().copied().filter(|&new| new != id).collect();
            if self.sponsors.iter().any(|&(sponsor, _)| sponsor == id) {
                let unheard = heard_of.iter().filter(|&&(_, source)| source != id);
                news.extend(unheard.map(|&(new, _)| new));
            }
            let wanted = !news.is_empty() && peer.handshake.is_none();
            if wanted && !gossip::tell(cx, id, Topic::Only(&news)) {
                cx.view[id].contact.owed_roster = true;
            }
        }
    }

    pub fn tick(&mut self, cx: &mut Context) {
        let now = cx.now;
        cx.bans.retain(|_, until| *until > now);
        self.sponsors.retain(|&(_, since)| now.since(since) < SPONSORSHIP);
        let patience = cx.config.node_timeout.max(1000);
        let expired = |peer: &&Member| peer.handshake.is_some_and(|at| now.since(at) > patience);
        let expired: Vec<_> = cx.view.peers().iter().filter(expired).map(|peer| peer.id).collect();
        for id in expired {
            warn!("No node of this cluster answered the MEET at {}", cx.view[id].address);
            cx.remove_member(id);
        }
    }
}

/// Starts a handshake with whoever is at an address, under a temporary id.
pub(crate) fn meet(cx: &mut Context, address: Address) {
    if !cx.view.peers().iter().any(|peer| peer.handshake.is_some() && peer.address == address) {
        let id = NodeId::random(&mut cx.random);
        add(cx, Member { handshake: Some(cx.now), ..Member::new(id, address) });
    }
}

/// Removes a member, and keeps gossip from bringing it back until everyone has heard.
pub(crate) fn forget(cx: &mut Context, id: NodeId) {
    cx.bans.insert(id, cx.now + BAN);
    cx.remove_member(id);
    cx.commit_and_announce();
}

/// Takes in what a member's heartbeat says about its own address and names.
pub(crate) fn learn_whereabouts(cx: &mut Context, link: &Link, message: &Message) {
    let (header, id) = (&message.header, message.header.sender);
    match (link.direction, &message.body) {
        (Direction::Inbound { .. }, Body::Ping(_) | Body::Meet(_)) => {
            relocate(cx, id, address_of(header, link));
        }
        (Direction::Outbound { by_hostname }, _) => {
            // The link works, so it stays, whatever the member calls itself.
            let mut address = address_of(header, link);
            if !by_hostname && !header.address.host.is_known() {
                address.host = cx.view[id].address.host;
            }
            if std::mem::replace(&mut cx.view[id].address, address) != address {
                cx.changed();
            }
        }
        _ => {}
    }
}

pub(crate) fn learn_extensions(cx: &mut Context, header: &Header, extensions: &Extensions) {
    // One of ours that names no shard has left its extensions out, not knowing us yet.
    if header.mark.is_some() && extensions.shard.is_none() {
        return;
    }
    let member = &mut cx.view[header.sender];
    let shard = extensions.shard.unwrap_or(member.shard);
    if (&member.hostname, &member.human_name, member.shard)
        != (&extensions.hostname, &extensions.human_name, shard)
    {
        member.hostname = extensions.hostname.clone();
        member.human_name = extensions.human_name.clone();
        member.shard = shard;
        cx.changed();
    }
    for &(id, seconds) in &extensions.forgotten {
        let myself = cx.view.myself();
        let needed = id == myself.id || Some(id) == myself.primary() || id == header.sender;
        if !needed && cx.view.get(id).is_some() {
            info!("Forgetting node {id}, as node {} has", header.sender);
            cx.bans.insert(id, cx.now + seconds.saturating_mul(1000).min(BAN));
            cx.remove_member(id);
        }
    }
}

fn add(cx: &mut Context, member: Member) {
    let id = member.id;
    cx.view.insert(member);
    cx.changed();
    heartbeat::redial(cx, id);
}

fn address_of(header: &Header, link: &Link) -> Address {
    match link.peer {
        Some(ip) if !header.address.host.is_known() => {
            Address { host: ip.into(), ..header.address }
        }
        _ => header.address,
    }
}

fn relocate(cx: &mut Context, id: NodeId, address: Address) {
    let member = &mut cx.view[id];
    if member.address == address {
        return;
    }
    info!("Node {id} has moved from {} to {address}", member.address);
    member.address = address;
    member.contact.dials = 0;
    if let Some(link) = member.contact.outbound {
        cx.close(link);
    }
    cx.changed();
    heartbeat::redial(cx, id);
}

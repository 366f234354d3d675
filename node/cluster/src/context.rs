//! What every part of the protocol works on: the view, the links, the clock and the output.

use std::collections::BTreeMap;

use crate::arrivals::Disclaimers;
use crate::bequests::Bequest;
use crate::replication::Replication;
use crate::seats::Seats;
use crate::wire::{Body, Header, Mark, Message, NodeFlags};
use crate::{
    Action, Config, Direction, Effect, Guard, Health, Link, LinkId, Member, NodeId, Output,
    Position, Random, Term, Time, Traffic, View, links::Links,
};

pub(crate) struct Context {
    pub config: Config,
    pub view: View,
    pub links: Links,
    pub replication: Replication,
    pub random: Random,
    pub now: Time,
    /// Forgotten ids, and until when gossip may not bring each back.
    pub bans: BTreeMap<NodeId, Time>,
    pub bequests: Vec<Bequest>,
    pub seats: Seats,
    pub disclaimers: Disclaimers,
    pub stance: Stance,
    pub pending: Pending,
    pub output: Output,
    pub sent: Traffic,
    /// When [`Cluster::poll`](crate::Cluster::poll) is next due.
    pub wake: Time,
}

/// What the parts have decided that the headers of our messages must tell.
#[derive(Debug, Default)]
pub(crate) struct Stance {
    pub cluster_ok: bool,
    pub loading: bool,
    pub leaving: bool,
    /// The data thread has stood still for the node timeout.
    pub stuck: bool,
    /// This primary has restarted, and must neither serve its slots nor feed replicas.
    pub withholding: bool,
    /// Meanwhile, the only replica that may take over.
    pub heir: Option<NodeId>,
    /// A replica is not attached to this primary, and could be elected quickly.
    pub lacks_a_replica: bool,
    /// Until when this primary serves its slots under a lease.
    pub at_work_until: Time,
    /// The replica for which writes are paused, and where they stopped.
    pub paused_for: Option<(NodeId, Position)>,
}

/// Consequences that are gathered over a batch of events and drawn once.
#[derive(Debug, Default)]
pub(crate) struct Pending {
    /// The view changed. Losing the change in a crash would be like never having heard of it.
    pub changed: bool,
    /// This node made a promise, which must be on disk before anyone hears of it.
    pub committed: bool,
    /// Everyone should hear of this node's new state.
    pub announce: bool,
    /// The next `Follow` effect is for another shard's data.
    pub shard_changed: bool,
    /// The data side must be told of this primary's term.
    pub new_term: bool,
    /// A predecessor has an epoch that is no lower than this primary's.
    pub outbid: bool,
    /// The lease may have changed.
    pub lease: bool,
    /// It cannot wait for the next pings.
    pub ask_voters: bool,
}

impl Context {
    pub fn changed(&mut self) {
        self.pending.changed = true;
    }

    pub fn commit(&mut self) {
        self.pending.changed = true;
        self.pending.committed = true;
    }

    pub fn commit_and_announce(&mut self) {
        self.commit();
        self.pending.announce = true;
    }

    pub fn effect(&mut self, effect: Effect) {
        self.output.effects.push(effect);
    }

    /// Whether `time` has come. If not, makes sure of a poll when it does.
    pub fn reached(&mut self, time: Time) -> bool {
        if self.now < time {
            self.wake = self.wake.min(time);
        }
        self.now >= time
    }

    pub fn keeps(&self, guard: Guard) -> bool {
        self.config.disabled != Some(guard)
    }

    /// The position that peers are told. A replica without a whole copy must rank last.
    pub fn position(&self) -> Position {
        let counts = self.view.myself().is_primary() || self.replication.has_copy();
        if counts { self.replication.position() } else { Position::default() }
    }

    pub fn offset(&self) -> u64 {
        self.position().offset
    }

    pub fn mark(&self) -> Mark {
        let myself = self.view.myself();
        let replica = !myself.is_primary() && !self.stance.loading;
        let is_current = self.replication.is_current(myself.primary()) || !self.keeps(Guard::Term);
        Mark {
            identity: self.config.identity,
            has_copy: replica && self.replication.has_copy(),
            linked: replica && self.replication.is_linked(),
            loading: self.stance.loading || replica && self.replication.is_starting(),
            leaving: self.stance.leaving,
            reads_compact: true,
            term: Some(if myself.is_primary() { myself.term } else { self.position().term }),
            is_current: replica && is_current,
            has_unplaced_keys: replica && self.replication.has_unplaced_keys(),
            stuck: self.stance.stuck,
            doubts: false,
            outvoted: false,
        }
    }

    pub fn header(&self) -> Header {
        let myself = self.view.myself();
        let leader = self.view.leader_of(myself);
        Header {
            sender: myself.id,
            address: self.config.address,
            flags: flags_of(myself).with(NodeFlags::MYSELF, true),
            primary: myself.primary(),
            current_epoch: self.view.current_epoch,
            config_epoch: leader.config_epoch,
            slots: self.view.claimed_by(leader.id),
            offset: self.offset(),
            cluster_down: !self.stance.cluster_ok,
            paused: false,
            manual: false,
            understands_extensions: true,
            mark: Some(self.mark()),
        }
    }

    pub fn send_on(&mut self, link: LinkId, body: Body) {
        self.send_marked(link, body, self.mark());
    }

    pub fn send_marked(&mut self, link: LinkId, mut body: Body, mark: Mark) {
        let Some(recipient) = self.links.get(link).map(|link| link.member) else { return };
        let mut header = Header { mark: Some(mark), ..self.header() };
        if let Body::Update(claim) = &mut body
            && !recipient.is_some_and(|id| self.view[id].knows_terms())
        {
            (claim.term, claim.shard) = (Term::NONE, None);
        }
        // Only the chosen replica is told, so that a second one cannot join the same failover.
        if let Some((replica, position)) = self.stance.paused_for
            && recipient == Some(replica)
        {
            header.paused = true;
            header.offset = position.offset;
            header.mark = Some(Mark { term: Some(position.term), ..mark });
        }
        self.send_message(link, Message { header, body });
    }

    pub fn send_message(&mut self, link: LinkId, message: Message) {
        self.sent.count(message.body.kind(), 1);
        self.output.actions.push(Action::Send { link, message: Box::new(message) });
    }

    /// Returns whether there was a link to send on.
    pub fn send_to(&mut self, id: NodeId, body: Body) -> bool {
        let link = self.view.get(id).and_then(|member| self.link_to(member));
        link.map(|link| self.send_on(link, body)).is_some()
    }

    pub fn broadcast(&mut self, body: &Body) {
        for (_, link) in self.connected_peers() {
            self.send_on(link, body.clone());
        }
    }

    /// Our link to a member, once it has connected.
    pub fn link_to(&self, member: &Member) -> Option<LinkId> {
        member.contact.outbound.filter(|&id| self.links.get(id).is_some_and(|l| l.peer.is_some()))
    }

    pub fn connected_peers(&self) -> Vec<(NodeId, LinkId)> {
        let peers = self.view.peers().iter().filter(|peer| peer.handshake.is_none());
        peers.filter_map(|peer| Some((peer.id, self.link_to(peer)?))).collect()
    }

    pub fn dial(&mut self, id: NodeId, by_hostname: bool) {
        let link = self.links.open(Link {
            direction: Direction::Outbound { by_hostname },
            member: Some(id),
            peer: None,
            created: self.now,
            active: self.now,
        });
        let member = &mut self.view[id];
        member.contact.outbound = Some(link);
        member.contact.dials = member.contact.dials.saturating_add(1);
        let host = if by_hostname { &member.hostname } else { member.address.host.as_str() };
        let (host, port) = (host.to_owned(), member.address.bus_port);
        self.output.actions.push(Action::Connect { link, host, port });
    }

    pub fn close(&mut self, link: LinkId) {
        if self.detach(link).is_some() {
            self.output.actions.push(Action::Close(link));
        }
    }

    /// Forgets a link that has ended.
    pub fn detach(&mut self, id: LinkId) -> Option<Link> {
        let link = self.links.remove(id)?;
        if let Some(member) = link.member.and_then(|member| self.view.get_mut(member)) {
            if member.contact.outbound.take_if(|link| *link == id).is_some() {
                member.contact.vouching.link_closed();
                self.pending.lease = true;
            }
            member.contact.inbound.take_if(|link| *link == id);
        }
        Some(link)
    }

    pub fn remove_member(&mut self, id: NodeId) {
        let contact = self.view.remove(id).contact;
        for link in contact.outbound.into_iter().chain(contact.inbound) {
            self.close(link);
        }
        self.changed();
    }
}

/// Never includes a capability: a stock server believes gossiped flags as they come.
pub(crate) fn flags_of(member: &Member) -> NodeFlags {
    (if member.is_primary() { NodeFlags::PRIMARY } else { NodeFlags::REPLICA })
        .with(NodeFlags::SUSPECTED, member.health == Health::Suspected)
        .with(NodeFlags::FAILED, member.is_failed())
        .with(NodeFlags::NO_FAILOVER, member.no_failover)
}

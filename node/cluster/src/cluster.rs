//! Hands each event to the parts that it concerns, and gathers their output.

use std::net::IpAddr;

use crate::context::{Context, Pending, Stance};
use crate::failover::election::{self, Election};
use crate::failover::handover::Handover;
use crate::failover::manual::{ManualFailover, WritePause};
use crate::failover::migration::ReplicaMigration;
use crate::failover::recovery::Recovery;
use crate::failover::reelection::Reelection;
use crate::failover::voter::Voter;
use crate::failure::{self, FailureDetector};
use crate::gossip::{self, Topic};
use crate::health::ClusterHealth;
use crate::heartbeat::{self, Heartbeats};
use crate::lease::{self, Tenure};
use crate::member::is_plain;
use crate::membership::{self, Membership};
use crate::moves::Withdrawn;
use crate::pulse::Pulse;
use crate::replication::Replication;
use crate::wire::{Body, Heartbeat, Mark, Message, Publication};
use crate::*;

const TICK: Millis = 100;
/// How long a change that promises nothing may wait to be saved along with others.
const SAVE_DELAY: Millis = 200;

/// One node's share of the protocol. Call [`poll`](Self::poll) after every batch of other calls,
/// and at [`next_poll`](Self::next_poll).
pub struct Cluster {
    cx: Context,
    membership: Membership,
    heartbeats: Heartbeats,
    failures: FailureDetector,
    health: ClusterHealth,
    voter: Voter,
    election: Election,
    reelection: Reelection,
    tenure: Tenure,
    pulse: Pulse,
    manual: ManualFailover,
    pause: WritePause,
    handover: Handover,
    recovery: Recovery,
    withdrawn: Withdrawn,
    /// The member that this primary was last seen to wait for, and whether the log has said so.
    waiting: Option<(NodeId, bool)>,
    migration: ReplicaMigration,
    /// The primary that the data side was last told to follow.
    upstream: Option<Primary>,
    next_tick: Time,
    last_tick: Time,
    save_at: Option<Time>,
    received: Traffic,
}

impl Cluster {
    /// Starts from a saved view, or else as a new node that knows no other.
    pub fn new(config: Config, saved: Option<View>, mut random: Random, now: Time) -> Cluster {
        let mut view = saved.unwrap_or_else(|| {
            let mut myself = Member::new(NodeId::random(&mut random), config.address);
            myself.shard = ShardId(NodeId::random(&mut random));
            View::new(myself)
        });
        view.set_tls(config.tls);
        view.peers_mut().iter_mut().for_each(|peer| peer.contact.vouching.assume_given(now));
        let withholding = view.keeps_keys();
        let withdrawn = Withdrawn::at_start(&mut view);
        let cx = Context {
            config: config.clone(),
            replication: Replication::new(!view.myself().is_primary()),
            view,
            links: Default::default(),
            random,
            now,
            bans: Default::default(),
            bequests: Vec::new(),
            seats: Default::default(),
            disclaimers: Default::default(),
            stance: Stance { loading: true, withholding, ..Stance::default() },
            pending: Pending { committed: true, ..Pending::default() },
            output: Output::default(),
            sent: Traffic::default(),
            wake: now,
        };
        let mut cluster = Cluster {
            membership: Membership::default(),
            heartbeats: Heartbeats::default(),
            failures: FailureDetector::default(),
            health: ClusterHealth::new(&cx),
            voter: Voter::default(),
            election: Election::default(),
            reelection: Reelection::default(),
            tenure: Tenure::new(&cx),
            pulse: Pulse::default(),
            manual: ManualFailover::default(),
            pause: WritePause::default(),
            handover: Handover::default(),
            recovery: Recovery::new(&cx),
            withdrawn,
            waiting: None,
            migration: ReplicaMigration::default(),
            upstream: None,
            next_tick: now,
            last_tick: now,
            save_at: None,
            received: Traffic::default(),
            cx,
        };
        cluster.reconfigure(config);
        cluster
    }

    pub fn reconfigure(&mut self, config: Config) {
        let plain =
            |name: &String| if is_plain(name.as_bytes()) { name.clone() } else { "".into() };
        let myself = self.cx.view.myself_mut();
        let learned = myself.address.host;
        myself.address = config.address;
        if !config.address.host.is_known() && !self.cx.config.address.host.is_known() {
            myself.address.host = learned;
        }
        myself.hostname = plain(&config.hostname);
        myself.human_name = plain(&config.human_name);
        myself.no_failover = config.replica_no_failover;
        self.cx.pending.announce |= self.cx.config != config;
        self.cx.config = config;
        self.cx.changed();
    }

    /// The data files have been read. Report their offset first, if they had one.
    pub fn loaded(&mut self, files: Files, now: Time) {
        self.cx.now = now;
        self.recovery.loaded(&mut self.cx, files);
    }

    pub fn report(&mut self, status: ReplicationStatus, now: Time) {
        let cx = &mut self.cx;
        let attachment = |cx: &Context| (cx.replication.attached(), cx.replication.detachments());
        let (mark, (attached, detachments)) = (cx.mark(), attachment(cx));
        cx.replication.report(status, cx.view.myself().primary(), now);
        // Voters act on a crash at once only if they know of a replica that can take over.
        cx.pending.announce |= mark != cx.mark();
        cx.pending.lease |= (attached, detachments) != attachment(cx);
        cx.pending.ask_voters |= detachments != status.detachments;
    }

    /// How often the data thread has shown that it runs.
    pub fn feel_pulse(&mut self, beats: u64) {
        self.pulse.feel(beats);
    }

    /// The answer to [`Effect::PauseWrites`]: no write runs any more, and this is where they end.
    pub fn paused(&mut self, position: Position, now: Time) {
        self.cx.now = now;
        self.pause.confirm(&mut self.cx, position);
    }

    /// Asks the voters for a sign that this node is on their side of any partition.
    pub fn canvass(&mut self, now: Time) {
        self.cx.now = now;
        lease::canvass(&mut self.cx);
    }

    /// Whether a majority has given one since this time.
    pub fn is_backed_since(&self, time: Time) -> bool {
        lease::is_backed_since(&self.cx, time)
    }

    /// Prepares to stop. Ends with [`Effect::HandoverEnded`].
    pub fn hand_over(&mut self, timeout: Millis, now: Time) {
        self.cx.now = now;
        self.handover.start(&mut self.cx, timeout);
    }

    /// The node is not stopping after all.
    pub fn stay(&mut self) {
        self.handover.cancel(&mut self.cx);
    }

    pub fn execute(
        &mut self,
        command: Command,
        data: &dyn SlotData,
        now: Time,
    ) -> Result<Outcome, AdminError> {
        self.cx.now = now;
        // A new epoch would make a primary that has been replaced, and does not know it, win again.
        if matches!(command, Command::TakeSlots { .. } | Command::KeepSlots)
            && self.health.is_wary(now)
        {
            return Err(AdminError::Unsettled("this node has been out of touch with the majority"));
        }
        admin::execute(&mut self.cx, &mut self.manual, command, data)
    }

    /// The message for a publication, and the links to send it on. It depends on nothing that
    /// must be saved, so it does not wait for a poll.
    pub fn publish(&mut self, publication: Publication) -> (Message, Vec<LinkId>) {
        let cx = &mut self.cx;
        let leader = cx.view.leader_of(cx.view.myself()).id;
        let in_shard = |peer: &Member| peer.id == leader || peer.primary() == Some(leader);
        // Publishers wait for slow readers, so the unreachable must not count as readers.
        let readers =
            cx.view.peers().iter().filter(|peer| peer.is_up() && peer.handshake.is_none());
        let readers = readers.filter(|peer| !publication.sharded || in_shard(peer));
        let links: Vec<_> = readers.filter_map(|peer| peer.contact.outbound).collect();
        let message = Message { header: cx.header(), body: Body::Publish(publication) };
        cx.sent.count(message.body.kind(), links.len());
        (message, links)
    }

    pub fn accepted(&mut self, peer: IpAddr, local: IpAddr, now: Time) -> LinkId {
        let direction = Direction::Inbound { local };
        let link = Link { direction, member: None, peer: Some(peer), created: now, active: now };
        self.cx.links.open(link)
    }

    pub fn connected(&mut self, link: LinkId, peer: IpAddr, now: Time) {
        self.cx.now = now;
        let Some(link) = self.cx.links.get_mut(link) else { return };
        (link.peer, link.active) = (Some(peer), now);
        if let Some(id) = link.member {
            heartbeat::ping(&mut self.cx, id);
        }
    }

    pub fn closed(&mut self, link: LinkId, closure: Closure, now: Time) {
        let cx = &mut self.cx;
        cx.now = now;
        let Some(Link { member: Some(id), direction, .. }) = cx.detach(link) else { return };
        if closure == Closure::Refused && direction == (Direction::Outbound { by_hostname: false })
        {
            self.failures.refused(cx, id);
        }
        heartbeat::redial_promptly(cx, id);
    }

    /// Returns the publication that the message carried, if it came from a member.
    pub fn receive(&mut self, link: LinkId, message: Message, now: Time) -> Option<Publication> {
        let cx = &mut self.cx;
        cx.now = now;
        cx.links.get_mut(link)?.active = now;
        self.received.count(message.body.kind(), 1);
        let sender = self.membership.identify(cx, link, &message);
        if sender.is_some() {
            self.hear(link, &message);
        }
        // The pong goes last, so that a stale primary reads any UPDATE before it counts us.
        let topic = match message.body {
            Body::Ping(_) if sender.is_some() => Topic::Sample,
            Body::Ping(_) => Topic::Only(&[]),
            Body::Meet(_) => Topic::Everyone,
            Body::Publish(publication) => return sender.map(|_| publication),
            _ => return None,
        };
        let known = sender.map(|id| self.cx.view[id].contact.dialect).unwrap_or_default();
        let pong = gossip::compose(&mut self.cx, topic, known.max(message.dialect()));
        let is_standing = self.election.is_standing() || self.manual.is_running();
        let is_member = sender.is_some_and(|id| self.cx.view.get(id).is_some());
        let (doubts, outvoted) = if is_member {
            lease::vouch(&mut self.cx, &message.header, is_standing)
        } else {
            (true, false)
        };
        self.cx.send_marked(link, Body::Pong(pong), Mark { doubts, outvoted, ..self.cx.mark() });
        None
    }

    fn hear(&mut self, link: LinkId, message: &Message) {
        let (cx, header) = (&mut self.cx, &message.header);
        let sender = &mut cx.view[header.sender];
        sender.offset = header.offset;
        sender.contact.heard = cx.now;
        (sender.contact.mark, sender.contact.follows) = (header.mark, header.primary);
        sender.contact.dialect = sender.contact.dialect.max(message.dialect());
        if header.current_epoch > cx.view.current_epoch {
            cx.view.current_epoch = header.current_epoch;
            cx.changed();
        }
        self.manual.hear(header);
        let resigns = message.body == Body::Fail(header.sender);
        let is_idle = resigns || header.mark.is_some_and(|mark| mark.loading || mark.stuck);
        if is_idle && cx.links.get(link).is_some_and(|link| !link.is_outbound()) {
            lease::released(&mut cx.view[header.sender]);
        }
        match &message.body {
            Body::Ping(heartbeat) | Body::Pong(heartbeat) | Body::Meet(heartbeat) => {
                self.hear_heartbeat(link, message, heartbeat);
            }
            Body::Fail(id) => failure::mark_failed(cx, *id),
            Body::Update(claim) if claim.owner == cx.view.my_id() => bequests::accept(cx, claim),
            Body::Update(claim) => claims::learn_update(cx, claim),
            Body::VoteRequest => self.voter.consider(cx, link, header),
            Body::Vote => {
                // An earlier event of this batch may have ended the campaign.
                let manual = self.manual.advance(cx);
                self.election.advance(cx, manual);
                self.election.count_vote(cx, header);
                self.reelection.count_vote(header);
            }
            Body::PauseRequest => self.pause.request(cx, header),
            Body::TakeOver if cx.view.myself().primary() == Some(header.sender) => {
                self.manual.start(cx, header.sender, false);
            }
            Body::TakeOver | Body::Publish(_) | Body::ForeignModule => {}
        }
    }

    fn hear_heartbeat(&mut self, link_id: LinkId, message: &Message, heartbeat: &Heartbeat) {
        let (cx, header, sender) = (&mut self.cx, &message.header, message.header.sender);
        let Some(&link) = cx.links.get(link_id) else { return };
        membership::learn_whereabouts(cx, &link, message);
        membership::learn_extensions(cx, header, &heartbeat.extensions);
        claims::learn(cx, link_id, header, heartbeat.extensions.shard);
        arrivals::hear(cx, header);
        moves::remind_replica(cx, link_id, header);
        // A new epoch would make a primary that has been replaced, and does not know it, win again.
        if !self.health.is_wary(cx.now) {
            claims::resolve_collision(cx, header);
        }
        if link.is_outbound() && matches!(message.body, Body::Pong(_)) {
            failure::answered(cx, sender);
            lease::answered(cx, header);
        } else if cx.view[sender].contact.outbound.is_none() {
            // It is back, and there is no need to wait for the next tick to find that out.
            heartbeat::redial(cx, sender);
        }
        header.primary.into_iter().for_each(|primary| self.failures.consider_crash(cx, primary));
        let (me, from_voter) = (cx.view.my_id(), cx.view.slots.is_owner(sender));
        for entry in heartbeat.gossip.iter().filter(|entry| entry.id != me && entry.id != sender) {
            failure::hear_of(cx, sender, from_voter, entry);
            self.membership.hear_of(cx, sender, entry);
        }
    }

    /// Does what has become due, and returns all that the driver must now do.
    pub fn poll(&mut self, now: Time) -> Output {
        self.cx.now = now;
        let ticking = now >= self.next_tick;
        if ticking {
            self.tick();
        }
        let cx = &mut self.cx;
        cx.wake = self.next_tick;
        self.membership.introduce(cx);
        self.failures.report(cx);
        let manual = self.manual.advance(cx);
        self.election.advance(cx, manual);
        self.voter.advance(cx);
        self.recovery.advance(cx);
        self.defend_role();
        self.tell_role();

        let cx = &mut self.cx;
        self.pause.advance(cx);
        self.handover.advance(cx, &self.pause);
        let mark = cx.mark();
        cx.view.myself_mut().offset = cx.offset();
        cx.view.myself_mut().contact.mark = Some(mark);
        let was_overdue = self.tenure.is_overdue(cx);
        if ticking || cx.pending.changed || cx.pending.lease {
            self.tenure.review(cx, self.pause.end());
            self.withdrawn.review(cx, self.tenure.is_held(cx.now));
        }
        let is_at_work = cx.view.is_voter() && !cx.stance.withholding && !self.pause.is_on();
        cx.stance.at_work_until = if is_at_work { self.tenure.end() } else { Time::ZERO };
        let is_overdue = self.tenure.is_overdue(cx);
        if (ticking || cx.pending.changed || is_overdue != was_overdue)
            && let Some(review) = self.health.review(cx, is_overdue)
        {
            self.next_tick = self.next_tick.min(review);
            cx.reached(review);
        }
        self.finish()
    }

    fn tick(&mut self) {
        let cx = &mut self.cx;
        self.next_tick = cx.now + TICK;
        self.pulse
            .tick(cx, cx.now.since(std::mem::replace(&mut self.last_tick, cx.now)).min(2 * TICK));
        self.failures.allow_for_own_stall(cx);
        self.membership.tick(cx);
        self.heartbeats.tick(cx);
        if let Some(deadline) = self.failures.tick(cx) {
            // Exact, so that a failover is not a tick late; batched where a tick is much work.
            let soonest = cx.now + cx.view.members().len() as u64 / 10;
            self.next_tick = self.next_tick.min(deadline.max(soonest));
        }
        self.migration.tick(cx);
        moves::remind_successors(cx);
        bequests::offer(cx);
        arrivals::review(cx);
        self.explain_wait();
    }

    /// A wait that lasts less than a tick is not worth a line.
    fn explain_wait(&mut self) {
        let is_restarting = self.cx.stance.withholding || self.tenure.has_restarted();
        let awaited = is_restarting.then(|| self.awaited()).flatten();
        if let Some(id) = awaited.filter(|&id| self.waiting == Some((id, false))) {
            tracing::warn!(
                "This primary has restarted, and node {id} may have writes that it lacks. It will not \
                 serve until that node answers. If it is gone for good, CLUSTER FORGET it."
            );
        }
        self.waiting = awaited.map(|id| (id, self.waiting.is_some_and(|(before, _)| before == id)));
    }

    /// What a primary does to keep its term the latest, and its epoch with it.
    fn defend_role(&mut self) {
        let cx = &mut self.cx;
        let myself = cx.view.myself();
        let leads = myself.is_primary() && !cx.stance.withholding && !cx.stance.loading;
        if leads && myself.term == Term::NONE {
            let latest = if cx.view.is_voter() { cx.position().term } else { Term::NONE };
            claims::begin_term(cx, Term::first(myself.config_epoch).max(latest.restarted()));
        }
        let may_stand = leads && cx.view.is_voter() && !cx.stance.stuck && !self.pause.is_on();
        self.reelection.advance(cx, may_stand && self.tenure.is_outvoted(cx));
        if cx.pending.outbid && may_stand && self.tenure.is_held(cx.now) {
            claims::take_epoch(cx, cx.view.highest_epoch().plus(1));
            cx.pending.announce = true;
        }
    }

    /// Tells the data side whom to replicate, or in which term to lead, if that has changed.
    fn tell_role(&mut self) {
        let cx = &mut self.cx;
        let upstream = cx.view.my_primary().map(|primary| Primary {
            id: primary.id,
            host: primary.address.host,
            port: cx.view.port(primary, cx.config.tls_replication),
        });
        let shard_changed = std::mem::take(&mut cx.pending.shard_changed);
        let is_news = std::mem::replace(&mut self.upstream, upstream) != upstream || shard_changed;
        match upstream {
            Some(primary) if is_news => cx.effect(Effect::Follow { primary, shard_changed }),
            // First, because only a primary may drop keys on its own.
            None if cx.pending.new_term => {
                cx.output.effects.insert(0, Effect::Lead(cx.view.myself().term))
            }
            _ => {}
        }
    }

    fn finish(&mut self) -> Output {
        let cx = &mut self.cx;
        let pending = std::mem::take(&mut cx.pending);
        if pending.announce {
            gossip::announce(cx);
        }
        if pending.changed {
            cx.output.routing_changed = true;
            self.save_at.get_or_insert(cx.now + SAVE_DELAY);
        }
        if pending.committed || self.save_at.is_some_and(|at| cx.reached(at)) {
            self.save_at = None;
            cx.output.binding = pending.committed;
            cx.output.save = Some(nodes_conf::write(&cx.view));
        }
        std::mem::take(&mut cx.output)
    }

    pub fn next_poll(&self) -> Time {
        self.cx.wake
    }

    /// Whether a change of the replication offset should be reported at once.
    pub fn awaits_offset(&self) -> bool {
        self.manual.is_running() || self.cx.view.my_primary().is_some_and(Member::is_failed)
    }

    pub fn routing(&self) -> Routing {
        Routing::new(&self.cx, self.upstream)
    }

    pub fn view(&self) -> &View {
        &self.cx.view
    }

    pub fn config(&self) -> &Config {
        &self.cx.config
    }

    pub fn is_ok(&self) -> bool {
        self.cx.stance.cluster_ok
    }

    pub fn may_feed_replicas(&self) -> bool {
        !self.cx.stance.withholding
    }

    /// The member without which this shard does not serve, because it may have the latest copy.
    pub fn awaited(&self) -> Option<NodeId> {
        let silent = || self.cx.view.mates().find(|mate| !mate.is_up()).map(|mate| mate.id);
        let is_unsure = !self.cx.stance.withholding && self.tenure.is_overdue(&self.cx);
        self.recovery
            .awaited()
            .or(election::awaited(&self.cx))
            .or_else(|| is_unsure.then(silent)?)
    }

    pub fn links(&self) -> impl Iterator<Item = (LinkId, &Link)> {
        self.cx.links.iter()
    }

    /// A member's line of CLUSTER NODES, for a client that connects as the bus does.
    pub fn describe(&self, member: &Member) -> String {
        self.describe_for(member, self.cx.config.tls)
    }

    /// The same for a client with or without TLS.
    pub fn describe_for(&self, member: &Member, tls: bool) -> String {
        nodes_conf::describe(&self.cx.view, member, tls, self.cx.link_to(member).is_some())
    }

    pub fn failure_reports(&self, member: &Member) -> usize {
        failure::count_reports(&self.cx, member)
    }

    pub fn sent(&self) -> &Traffic {
        &self.cx.sent
    }

    pub fn received(&self) -> &Traffic {
        &self.received
    }
}

//! Replication by PSYNC: the history that this node is part of, and its role in it.

mod acks;
mod backlog;
mod command;
mod connection;
mod failover;
pub mod feed;
mod full_sync;
mod link;
mod origin;
mod status;
mod stream;

use std::rc::Rc;

pub use acks::{AckWait, aof_advanced};
use backlog::Backlog;
pub use command::{Handshake, ROWS};
use feed::Replica;
pub use origin::Origin;
use slotwise_settings::Settings;
pub use status::report;
use tokio::sync::Notify;

use crate::prelude::*;
use crate::system::random_hex;
use crate::{clients, cluster, persistence};

pub struct Replication {
    id: String,
    /// The history that ours continues, and the offset at which it left it.
    previous: Option<(String, u64)>,
    /// None until there has been a replica or a primary, and the offset stands still till then.
    backlog: Option<Backlog>,
    backlog_size: u64,
    copy: Copy,
    /// The database that the primary's stream has selected.
    database: usize,
    upstream: Option<Upstream>,
    replicas: Vec<Replica>,
    /// Whether a replica that is catching up has fallen so far behind that writers must wait.
    congested: bool,
    last_ping: Instant,
    /// The offset after the last request for acknowledgements.
    asked_at: u64,
    waiting: Vec<Handle>,
    failover: Option<failover::Failover>,
}

/// What the data is, compared with the history.
#[derive(Clone, Copy, PartialEq)]
enum Copy {
    Whole,
    Unrelated,
    /// It was dropped to make room for a copy that has not arrived.
    Dropped,
}

#[derive(Clone, Copy, PartialEq)]
enum LinkState {
    Connecting,
    Syncing,
    Up(Handle),
}

struct Upstream {
    host: String,
    port: u16,
    state: LinkState,
    down_since: Option<Instant>,
    last_heard: Instant,
    /// Rung when the primary should get an acknowledgement now.
    ack_wanted: Rc<Notify>,
    /// None while the node shuts down.
    task: Option<Task>,
}

impl Default for Replication {
    fn default() -> Replication {
        Replication {
            id: random_hex(40),
            previous: None,
            backlog: None,
            backlog_size: 0,
            copy: Copy::Unrelated,
            database: 0,
            upstream: None,
            replicas: Vec::new(),
            congested: false,
            last_ping: Instant::now(),
            asked_at: 0,
            waiting: Vec::new(),
            failover: None,
        }
    }
}

impl Replication {
    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.backlog.as_ref().map_or(0, Backlog::end)
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    pub fn has_whole_copy(&self) -> bool {
        self.copy == Copy::Whole
    }

    pub fn dropped_its_data(&self) -> bool {
        self.copy == Copy::Dropped
    }

    pub fn link_is_up(&self) -> bool {
        matches!(self.upstream, Some(Upstream { state: LinkState::Up(_), .. }))
    }

    #[inline]
    pub fn is_congested(&self) -> bool {
        self.congested
    }

    pub fn replica_count(&self) -> usize {
        self.replicas.len()
    }

    pub fn origin(&self) -> Option<Origin> {
        self.has_whole_copy().then(|| Origin {
            id: self.id.clone(),
            offset: self.offset(),
            database: self.database,
        })
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog.as_ref().map_or(0, |backlog| backlog.end() - backlog.start()) as usize
    }

    /// What is kept only because a replica is behind.
    pub fn excess_backlog(&self, settings: &Settings) -> usize {
        self.backlog_bytes().saturating_sub(settings.repl_backlog_size)
    }

    #[inline]
    pub fn append(&mut self, bytes: &[u8]) {
        if self.backlog.as_mut().is_some_and(|backlog| backlog.append(bytes)) {
            self.trim();
        }
        self.replicas.iter_mut().for_each(Replica::wake);
    }

    fn trim(&mut self) {
        let Some(backlog) = &mut self.backlog else { return };
        let end = backlog.end();
        backlog.trim(
            self.replicas
                .iter()
                .filter_map(Replica::needs_from)
                .fold(end.saturating_sub(self.backlog_size), u64::min),
        );
        self.congested = self.replicas.iter().any(|replica| replica.slows_writers(end));
    }

    pub fn start_new_history(&mut self) {
        (self.id, self.previous) = (random_hex(40), None);
    }

    /// Goes on under another id. Replicas that know the old one can still resync partially.
    fn branch(&mut self, id: String) {
        self.previous = Some((std::mem::replace(&mut self.id, id), self.offset()));
    }

    fn adopt(&mut self, origin: Origin) {
        (self.id, self.previous, self.database) = (origin.id, None, origin.database);
        (self.backlog, self.copy, self.asked_at) =
            (Some(Backlog::starting_at(origin.offset)), Copy::Whole, 0);
    }
}

/// The command with which this node logs in to another, if it has a password for that.
pub fn login(settings: &Settings) -> Option<Vec<&str>> {
    let words = ["AUTH", &settings.masteruser, &settings.masterauth].into_iter();
    (!settings.masterauth.is_empty()).then(|| words.filter(|word| !word.is_empty()).collect())
}

/// Takes up the role that the node starts in, once its data is loaded.
pub fn begin(node: &mut Node, origin: Option<Origin>) {
    if let Some(origin) =
        origin.filter(|origin| origin.database < node.store.keyspace.databases().len())
    {
        node.replication.adopt(origin);
        node.replication.branch(random_hex(40));
        persistence::update_recording(node);
    }
    if let Some((host, port)) = node.settings.replicaof.clone() {
        follow(node, host, port, false);
    }
}

/// Becomes a replica, or turns to another primary.
pub fn follow(node: &mut Node, host: String, port: u16, other_shard: bool) {
    let replication = &mut node.replication;
    // A history of our own in which nothing has happened is still the one that it continued.
    let offset = replication.offset();
    if let Some((id, _)) = replication
        .previous
        .take_if(|(_, left_at)| replication.upstream.is_none() && *left_at == offset)
    {
        replication.id = id;
    }
    if other_shard && replication.has_whole_copy() {
        replication.copy = Copy::Unrelated;
    }
    if !replication.is_replica() || other_shard {
        feed::disconnect_all(node);
    }
    link::close(node);
    info!("Replicating {host}:{port}");
    let (state, ack_wanted) = (LinkState::Connecting, Rc::default());
    node.replication.upstream = Some(Upstream {
        host,
        port,
        state,
        down_since: None,
        last_heard: Instant::now(),
        ack_wanted,
        task: None,
    });
    resume(node);
    end_waits(node);
    cluster::report(node);
}

pub fn promote(node: &mut Node) {
    link::close(node);
    if node.replication.upstream.take().is_none() {
        return;
    }
    feed::disconnect_all(node);
    let replication = &mut node.replication;
    match std::mem::replace(&mut replication.copy, Copy::Whole) {
        Copy::Whole => replication.branch(random_hex(40)),
        _ => replication.adopt(Origin { id: random_hex(40), offset: 0, database: 0 }),
    }
    info!("This node is now a primary");
    persistence::update_recording(node);
    cluster::report(node);
}

/// Stops taking changes from the primary.
pub fn suspend(node: &mut Node) {
    node.replication.upstream.iter_mut().for_each(|upstream| upstream.task = None);
    link::close(node);
}

pub fn resume(node: &mut Node) {
    if let Some(upstream) = &mut node.replication.upstream {
        upstream.task.get_or_insert_with(|| {
            Task::spawn(link::run(node.shared, upstream.host.clone(), upstream.port))
        });
    }
}

pub fn forget(node: &mut Node, client: Handle) {
    if let Some(index) =
        node.replication.replicas.iter().position(|replica| replica.client == client)
    {
        info!("The replica {} has gone", node.replication.replicas.remove(index).name());
        node.replication.trim();
        node.clients.release();
    }
}

#[inline]
pub fn check_writable(node: &Node) -> Outcome {
    let settings = &node.settings;
    if node.replication.is_replica() {
        return if settings.replica_read_only {
            fail("READONLY You can't write against a read only replica.")
        } else {
            Ok(())
        };
    }
    if settings.min_replicas_to_write > 0
        && settings.min_replicas_max_lag > 0
        && status::good_replicas(node) < settings.min_replicas_to_write
    {
        return fail("NOREPLICAS Not enough good replicas to write.");
    }
    Ok(())
}

#[inline]
pub fn check_fresh(node: &Node) -> Outcome {
    if node.replication.is_replica()
        && !node.replication.link_is_up()
        && !node.settings.replica_serve_stale_data
    {
        return fail(
            "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
        );
    }
    Ok(())
}

pub fn tick(node: &mut Node) {
    let replication = &mut node.replication;
    replication.backlog_size = node.settings.repl_backlog_size as u64;
    let pings =
        !replication.is_replica() && !replication.replicas.is_empty() && !node.pause.holds_writes();
    if pings && replication.last_ping.elapsed().as_secs() >= node.settings.repl_ping_replica_period
    {
        replication.last_ping = Instant::now();
        replication.append(b"*1\r\n$4\r\nPING\r\n");
        cluster::report(node);
    }
    node.replication.trim();
    feed::tick(node);
}

fn end_waits(node: &mut Node) {
    const DEMOTED: &str = "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)";
    // In a cluster they are redirected instead.
    if node.cluster.is_none() {
        clients::redirect_blocked(node, |_, _, _, _| Some(DEMOTED.into()));
    }
    for client in node.replication.waiting.clone() {
        clients::finish_wait(node, client, |reply| reply.error(DEMOTED));
    }
}

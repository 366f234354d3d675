//! The replica's side: the state of the link to its primary, and what each turn of that link means.

use std::rc::Rc;
use std::time::Duration;

use slotwise_bus::Position;
use slotwise_host::Instant;
use slotwise_host::task::Task;
use slotwise_settings::Settings;
use tokio::sync::Notify;
use tracing::info;

use super::{Replication, feed};
use crate::clients::{Client, Clients, Handle};
use crate::history::History;
use crate::observers::{self, Observers};
use crate::persistence::Persistence;

#[derive(Clone, Copy, PartialEq)]
pub enum LinkState {
    Connecting,
    Syncing,
    Up(Handle),
}

pub struct Upstream {
    pub(super) host: String,
    pub(super) port: u16,
    pub(super) state: LinkState,
    pub(super) down_since: Option<Instant>,
    pub(super) last_heard: Instant,
    since: Instant,
    /// Rung when the primary should get an acknowledgement now.
    ack_wanted: Rc<Notify>,
    /// False while the node shuts down.
    wanted: bool,
    task: Option<Task>,
}

impl Replication {
    /// The link to any earlier primary must have been closed.
    pub fn follow(&mut self, host: String, port: u16) {
        info!("Replicating {host}:{port}");
        self.upstream = Some(Upstream {
            host,
            port,
            state: LinkState::Connecting,
            down_since: None,
            last_heard: Instant::now(),
            since: Instant::now(),
            ack_wanted: Rc::default(),
            wanted: false,
            task: None,
        });
        self.resume();
    }

    pub fn following_for(&self) -> Option<Duration> {
        self.upstream.as_ref().map(|upstream| upstream.since.elapsed())
    }

    /// Whether this replica has caught up with its primary since the process started.
    #[inline]
    pub fn is_current(&self, history: &History) -> bool {
        self.current_from.is_some_and(|from| history.has_whole_copy() && history.offset() >= from)
    }

    /// For a new primary, or a copy that must be replaced.
    pub fn fall_behind(&mut self) {
        self.current_from = None;
    }

    pub fn catch_up_at(&mut self, history: &History, offset: u64) {
        if !self.is_current(history) {
            self.current_from = Some(offset);
        }
    }

    pub fn resume(&mut self) {
        if let Some(upstream) = &mut self.upstream {
            upstream.wanted = true;
            self.link_wanted.notify_one();
        }
    }

    /// Ends the link's task at once.
    pub fn suspend(&mut self) {
        self.upstream
            .iter_mut()
            .for_each(|upstream| (upstream.wanted, upstream.task) = (false, None));
    }

    /// Has `spawn` start the link's task, if one is wanted and there is none.
    pub fn start_link(&mut self, spawn: impl FnOnce(String, u16) -> Task) {
        if let Some(upstream) = self.upstream.as_mut().filter(|upstream| upstream.wanted) {
            upstream.task.get_or_insert_with(|| spawn(upstream.host.clone(), upstream.port));
        }
    }

    pub fn set_link_state(&mut self, state: LinkState) {
        self.upstream
            .iter_mut()
            .for_each(|upstream| (upstream.state, upstream.last_heard) = (state, Instant::now()));
    }

    pub fn note_sign_of_life(&mut self) {
        self.upstream.iter_mut().for_each(|upstream| upstream.last_heard = Instant::now());
    }

    pub fn primary_is_silent(&self, settings: &Settings) -> bool {
        self.upstream
            .as_ref()
            .is_some_and(|upstream| upstream.last_heard.elapsed().as_secs() > settings.repl_timeout)
    }

    pub fn ack_bell(&self) -> Option<Rc<Notify>> {
        self.upstream.as_ref().map(|upstream| Rc::clone(&upstream.ack_wanted))
    }

    pub(super) fn want_ack(&self) {
        self.upstream.iter().for_each(|upstream| upstream.ack_wanted.notify_one());
    }
}

/// Gives up whatever will not hold under a new primary.
pub fn prepare_to_follow(
    replication: &mut Replication,
    history: &mut History,
    clients: &mut Clients,
    other_shard: bool,
) {
    if !replication.is_replica() {
        history.undo_empty_branch();
    }
    if other_shard {
        history.disown_data();
    } else if history.is_unplaced() {
        history.lose_place();
    }
    if !replication.is_replica() || other_shard {
        feed::disconnect_all(replication, clients);
    }
}

/// Leaves the primary, whose link must have been closed.
pub fn promote(replication: &mut Replication) {
    (replication.upstream, replication.current_from, replication.asked_at) = (None, None, 0);
    info!("This node is now a primary");
}

/// The primary goes on from where our copy ends, and has reached `end`.
pub fn continue_stream(
    replication: &mut Replication,
    history: &mut History,
    clients: &mut Clients,
    id: String,
    term: Position,
    end: u64,
) {
    if id != history.id() {
        feed::disconnect_all(replication, clients);
    }
    history.join(id, term);
    replication.catch_up_at(history, end);
    clients.settle_fenced(true);
}

/// Clears away what a link had set up, however it ended.
pub fn close(
    replication: &mut Replication,
    persistence: &mut Persistence,
    observers: &mut Observers,
    clients: &mut Clients,
    settings: &Settings,
) {
    let Some(upstream) = &mut replication.upstream else { return };
    match std::mem::replace(&mut upstream.state, LinkState::Connecting) {
        LinkState::Up(source) => {
            upstream.down_since = Some(Instant::now());
            observers::remove_client(observers, clients, settings, source);
        }
        LinkState::Syncing => persistence.loading = None,
        LinkState::Connecting => {}
    }
}

/// Adds a command of the primary's to our own stream. A transaction gathers in `unfinished`.
#[inline]
pub fn pass_on(
    replication: &mut Replication,
    history: &mut History,
    client: &Client,
    command: &[u8],
    unfinished: &mut Vec<u8>,
) {
    if client.transaction.is_some() {
        return unfinished.extend_from_slice(command);
    }
    if !unfinished.is_empty() {
        replication.append(history, &std::mem::take(unfinished));
    }
    replication.append(history, command);
    history.select(client.database);
}

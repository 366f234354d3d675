//! Replication by PSYNC: this node's replicas and its primary, and what it decides for them.

pub mod acks;
pub mod attendance;
pub mod failover;
pub mod feed;
pub mod offer;
pub mod psync;
pub mod status;
pub mod upstream;

use std::rc::Rc;

use slotwise_commands::{Outcome, fail};
use slotwise_host::Instant;
use slotwise_settings::Settings;
use tokio::sync::Notify;
use tracing::info;

use self::attendance::Attendance;
use self::failover::Failover;
use self::feed::Replica;
use self::upstream::{LinkState, Upstream};
use crate::clients::{Clients, Handle};
use crate::history::backlog::Backlog;
use crate::history::origin::Origin;
use crate::history::{History, PING};
use crate::pause::Pause;

pub struct Replication {
    upstream: Option<Upstream>,
    /// Rung when the upstream needs a task for its link.
    pub link_wanted: Rc<Notify>,
    replicas: Vec<Replica>,
    pub attendance: Attendance,
    /// The offset from which on this replica has all that its primary has had confirmed by it.
    current_from: Option<u64>,
    backlog_size: u64,
    /// Whether a replica that is catching up has fallen so far behind that writers must wait.
    congested: bool,
    last_ping: Instant,
    /// The offset after the last request for acknowledgements.
    asked_at: u64,
    pub failover: Option<Failover>,
}

impl Default for Replication {
    fn default() -> Replication {
        Replication {
            upstream: None,
            link_wanted: Rc::default(),
            attendance: Attendance::default(),
            current_from: None,
            backlog_size: 0,
            replicas: Vec::new(),
            congested: false,
            last_ping: Instant::now(),
            asked_at: 0,
            failover: None,
        }
    }
}

impl Replication {
    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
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

    /// Adds to the stream, and wakes the replicas' connections.
    #[inline]
    pub fn append(&mut self, history: &mut History, bytes: &[u8]) {
        if history.append(bytes) {
            self.trim(history);
        }
        self.replicas.iter_mut().for_each(Replica::wake);
    }

    fn trim(&mut self, history: &mut History) {
        let Some(end) = history.backlog().map(Backlog::end) else { return };
        let needed = self.replicas.iter().filter_map(Replica::needs_from);
        history.trim(needed.fold(end.saturating_sub(self.backlog_size), u64::min));
        self.congested = self.replicas.iter().any(|replica| replica.slows_writers(end));
    }

    pub fn adopt(&mut self, history: &mut History, origin: Origin) {
        history.adopt(origin);
        self.asked_at = 0;
    }

    pub fn index_of(&self, client: Handle) -> Option<usize> {
        self.replicas.iter().position(|replica| replica.client == client)
    }
}

/// The command with which this node logs in to another, if it has a password for that.
pub fn login(settings: &Settings) -> Option<Vec<&str>> {
    let words = ["AUTH", &settings.masteruser, &settings.masterauth].into_iter();
    (!settings.masterauth.is_empty()).then(|| words.filter(|word| !word.is_empty()).collect())
}

pub fn forget(
    replication: &mut Replication,
    history: &mut History,
    clients: &mut Clients,
    client: Handle,
) {
    if let Some(index) = replication.index_of(client) {
        let replica = replication.replicas.remove(index);
        info!("The replica {} has gone", replica.name());
        replication.attendance.note_departure(&replica);
        replication.trim(history);
        clients.release();
    }
}

#[inline]
pub fn check_writable(replication: &Replication, settings: &Settings) -> Outcome {
    if replication.is_replica() {
        return if settings.replica_read_only {
            fail("READONLY You can't write against a read only replica.")
        } else {
            Ok(())
        };
    }
    if settings.min_replicas_to_write > 0
        && settings.min_replicas_max_lag > 0
        && status::good_replicas(replication, settings) < settings.min_replicas_to_write
    {
        return fail("NOREPLICAS Not enough good replicas to write.");
    }
    Ok(())
}

#[inline]
pub fn check_fresh(replication: &Replication, settings: &Settings) -> Outcome {
    if replication.is_replica() && !replication.link_is_up() && !settings.replica_serve_stale_data {
        return fail(
            "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.",
        );
    }
    Ok(())
}

pub fn tick(
    replication: &mut Replication,
    history: &mut History,
    pause: &Pause,
    settings: &Settings,
) {
    replication.backlog_size = settings.repl_backlog_size as u64;
    let pings = !replication.is_replica()
        && !replication.replicas.is_empty()
        && !pause.is_deliberate()
        && replication.last_ping.elapsed().as_secs() >= settings.repl_ping_replica_period;
    if pings {
        replication.last_ping = Instant::now();
        replication.append(history, PING);
    }
    replication.trim(history);
}

//! The primary's side: sends each replica a snapshot if it needs one, and then the stream.
//!
//! One of our own replicas gets the stream during the snapshot, in frames of a tag and a length,
//! so that nothing piles up here however long the snapshot takes.

use std::task::{Context, Poll, Waker};
use std::time::Duration;

use slotwise_commands::Store;
use slotwise_host::Instant;
use slotwise_resp::Reply;
use slotwise_settings::Settings;
use tokio::sync::mpsc;
use tracing::{info, warn};

use super::{Replication, offer};
use crate::clients::modes::Handshake;
use crate::clients::{Clients, Handle};
use crate::history::History;
use crate::history::backlog::Backlog;
use crate::persistence::{self, Persistence};

pub const INTERLEAVED: &str = "$INTERLEAVED";
pub const SNAPSHOT_FRAME: u8 = b'S';
pub const STREAM_FRAME: u8 = b'C';
pub const END_FRAME: u8 = b'E';

pub const CHUNK: usize = 128 * 1024;
/// Cursors are left for a save and for a rewrite of the AOF.
const MAX_TRANSFERS: usize = 2;
/// How far a replica that is catching up may fall behind before writers wait for it.
const MAX_BEHIND: u64 = 8 << 20;
/// How long writers wait for a replica that takes nothing.
const MAX_STALL: Duration = Duration::from_secs(5);

pub enum Stage {
    /// Until a snapshot can start. `announces` is false for the old SYNC.
    Queued {
        announces: bool,
        /// How far our history includes the one that it named.
        shared: Option<u64>,
    },
    /// An empty chunk ends the snapshot.
    Transfer {
        chunks: mpsc::Receiver<Vec<u8>>,
        begun: bool,
    },
    /// A replica finds the mark that ends a snapshot only if nothing follows it at once.
    AwaitingAck,
    Online,
}

pub struct Replica {
    pub client: Handle,
    pub handshake: Handshake,
    pub stage: Stage,
    /// The offset up to which it has been sent the stream.
    sent: u64,
    pub acked: u64,
    /// One more than the offset that its AOF has synced, or zero if it has none.
    pub acked_durably: u64,
    pub last_ack: Instant,
    pub(super) has_acked: bool,
    pub(super) is_attached: bool,
    last_progress: Instant,
    /// From the start of an interleaved sync until it has nearly drawn level.
    catching_up: bool,
    waker: Option<Waker>,
}

impl Replica {
    pub fn new(client: Handle, mut handshake: Handshake, stage: Stage, sent: u64) -> Replica {
        handshake.interleaves &= !handshake.snapshot_only;
        let now = Instant::now();
        Replica {
            client,
            handshake,
            stage,
            sent,
            acked: 0,
            acked_durably: 0,
            last_ack: now,
            has_acked: false,
            is_attached: false,
            last_progress: now,
            catching_up: false,
            waker: None,
        }
    }

    pub fn name(&self) -> String {
        format!("{}:{}", self.handshake.ip, self.handshake.port)
    }

    pub fn is_online(&self) -> bool {
        matches!(self.stage, Stage::Online)
    }

    #[inline]
    pub fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    pub fn needs_from(&self) -> Option<u64> {
        let needs_none = self.handshake.snapshot_only || matches!(self.stage, Stage::Queued { .. });
        (!needs_none).then_some(self.sent)
    }

    pub fn slows_writers(&self, offset: u64) -> bool {
        self.catching_up && offset - self.sent > MAX_BEHIND
    }

    /// Writes from before the first replica are all at offset 0, so silence must not count as that.
    pub fn has_confirmed(&self, offset: u64) -> bool {
        self.has_acked && self.acked >= offset
    }

    pub fn acknowledge(&mut self, offset: u64, durably: u64, stream_end: u64) {
        (self.acked, self.acked_durably) =
            (self.acked.max(offset), self.acked_durably.max(durably));
        (self.last_ack, self.last_progress, self.has_acked) =
            (Instant::now(), Instant::now(), true);
        match self.stage {
            Stage::AwaitingAck if !self.handshake.snapshot_only => self.stage = Stage::Online,
            Stage::Online => self.catching_up &= stream_end.saturating_sub(offset) > MAX_BEHIND,
            _ => {}
        }
    }

    /// Adds the next bytes to the output, and returns false if the snapshot has failed.
    fn fill(&mut self, backlog: &Backlog, out: &mut Vec<u8>, cx: &mut Context) -> bool {
        let framed = self.handshake.interleaves && matches!(self.stage, Stage::Transfer { .. });
        let mut send = |tag: u8, bytes: &[u8]| {
            if framed {
                out.push(tag);
                out.extend((bytes.len() as u32).to_be_bytes());
            }
            out.extend_from_slice(bytes);
        };
        let limit = self.sent + 2 * CHUNK as u64;
        while (framed || self.is_online()) && self.sent < limit.min(backlog.end()) {
            send(STREAM_FRAME, backlog.read(self.sent));
            self.sent += backlog.read(self.sent).len() as u64;
        }
        let Stage::Transfer { chunks, begun } = &mut self.stage else { return true };
        match chunks.poll_recv(cx) {
            Poll::Pending => {}
            Poll::Ready(None) => return false,
            Poll::Ready(Some(chunk)) if chunk.is_empty() => {
                send(END_FRAME, b"");
                info!("Sent a snapshot to the replica {}", self.name());
                let waits = self.handshake.snapshot_only || (self.handshake.takes_marks && !framed);
                (self.stage, self.last_ack) =
                    (if waits { Stage::AwaitingAck } else { Stage::Online }, Instant::now());
            }
            Poll::Ready(Some(chunk)) => {
                send(SNAPSHOT_FRAME, &chunk);
                *begun = true;
            }
        }
        true
    }
}

/// The handshake of a replica that waits for a snapshot, if one may start now.
pub fn admit_transfer(
    replication: &Replication,
    history: &mut History,
    index: usize,
) -> Option<Handshake> {
    let replicas = &replication.replicas;
    let transfers = || {
        replicas.iter().filter(|replica| matches!(replica.stage, Stage::Transfer { .. })).count()
    };
    if !matches!(replicas[index].stage, Stage::Queued { .. }) || transfers() >= MAX_TRANSFERS {
        return None;
    }
    history.begin();
    Some(replicas[index].handshake.clone())
}

/// The snapshot must stand at the present offset. Returns the replica's name.
pub fn begin_transfer(
    replication: &mut Replication,
    history: &mut History,
    index: usize,
    chunks: mpsc::Receiver<Vec<u8>>,
    out: &mut Reply,
) -> String {
    let (offset, replica) = (history.offset(), &mut replication.replicas[index]);
    info!("Starting a full sync of the replica {}", replica.name());
    if let Stage::Queued { announces: true, shared } = replica.stage {
        out.simple(offer::snapshot(history, &replica.handshake, shared));
    }
    if replica.handshake.interleaves {
        out.raw(format!("{INTERLEAVED}\r\n").as_bytes());
    }
    (replica.stage, replica.sent) =
        (Stage::Transfer { chunks, begun: replica.handshake.interleaves }, offset);
    (replica.catching_up, replica.last_progress) = (replica.handshake.interleaves, Instant::now());
    replica.name()
}

/// Adds a replica's next portion to its output, unless much is `unsent`. Returns false if its
/// snapshot has failed.
pub fn fill(
    replication: &mut Replication,
    history: &History,
    index: usize,
    unsent: usize,
    out: &mut Vec<u8>,
    cx: &mut Context,
) -> bool {
    let replica = &mut replication.replicas[index];
    replica.waker = Some(cx.waker().clone());
    history
        .backlog()
        .filter(|_| unsent < CHUNK)
        .is_none_or(|backlog| replica.fill(backlog, out, cx))
}

/// Takes note of the bytes that were added and sent, and returns whether there are more.
pub fn note_sent(
    replication: &mut Replication,
    history: &mut History,
    clients: &mut Clients,
    index: usize,
    added: usize,
    sent: usize,
) -> bool {
    let replica = &mut replication.replicas[index];
    if sent > 0 {
        replica.last_progress = Instant::now();
    }
    if replica.handshake.snapshot_only && matches!(replica.stage, Stage::AwaitingAck) {
        clients[replica.client].dismiss(true);
    }
    let has_more =
        if replica.is_online() { replica.sent < history.offset() } else { added + sent > 0 };
    if replication.congested {
        replication.trim(history);
        clients.release();
    }
    has_more
}

/// Replicas come back, and find out whether their history is still ours.
pub fn disconnect_all(replication: &mut Replication, clients: &mut Clients) {
    for replica in std::mem::take(&mut replication.replicas) {
        clients[replica.client].close();
        replication.attendance.note_departure(&replica);
    }
    replication.congested = false;
}

pub fn tick(
    replication: &mut Replication,
    history: &History,
    persistence: &Persistence,
    clients: &mut Clients,
    store: &Store,
    settings: &Settings,
) {
    let (offset, timeout) = (history.offset(), Duration::from_secs(settings.repl_timeout));
    let (snapshots_are_behind, mut limit) = (
        persistence::snapshots_are_behind(persistence, store),
        settings.client_output_buffer_limit.replica,
    );
    // What the backlog keeps anyway costs nothing extra.
    for bound in [&mut limit.hard, &mut limit.soft].into_iter().filter(|bound| **bound > 0) {
        *bound = replication.backlog_size.max(*bound);
    }
    for replica in &mut replication.replicas {
        let client = &mut clients[replica.client];
        let (transferring, idle) = (
            matches!(replica.stage, Stage::Transfer { begun: true, .. }),
            replica.last_progress.elapsed(),
        );
        let problem = match replica.stage {
            Stage::Queued { .. } | Stage::Transfer { begun: false, .. } => {
                // A newline shows that we are still there.
                client.deliver(settings, |reply| reply.raw(b"\n"));
                None
            }
            _ if idle > MAX_STALL
                && (replica.slows_writers(offset) || (transferring && snapshots_are_behind)) =>
            {
                Some("it holds up writes")
            }
            Stage::Online if replica.handshake.acknowledges => {
                (replica.last_ack.elapsed() > timeout).then_some("it is silent")
            }
            Stage::Online => None,
            _ => (idle > timeout).then_some("its full sync has stalled"),
        };
        if let Some(problem) = problem {
            warn!("Disconnecting the replica {}: {problem}", replica.name());
            client.close();
        } else if let Some(from) = replica.needs_from().filter(|_| !replica.catching_up) {
            client.check_against(limit, offset - from);
        }
    }
}

//! The primary's side: sends each replica a snapshot if it needs one, and then the stream.
//!
//! One of our own replicas gets the stream during the snapshot, in frames of a tag and a length,
//! so that nothing piles up here however long the snapshot takes.

use std::io::{self, Write};
use std::task::{Context, Poll, Waker};

use tokio::sync::mpsc;

use super::{Backlog, Copy, Handshake};
use crate::clients::Wire;
use crate::persistence::snapshot::{self, Snapshot};
use crate::prelude::*;
use crate::system::random_hex;
use crate::{persistence, system};

pub const INTERLEAVED: &str = "$INTERLEAVED";
pub const SNAPSHOT_FRAME: u8 = b'S';
pub const STREAM_FRAME: u8 = b'C';
pub const END_FRAME: u8 = b'E';

const CHUNK: usize = 128 * 1024;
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

    pub fn acknowledge(&mut self, offset: u64, durably: u64, stream_end: u64) {
        (self.acked, self.acked_durably) =
            (self.acked.max(offset), self.acked_durably.max(durably));
        (self.last_ack, self.last_progress) = (Instant::now(), Instant::now());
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

/// Carries a snapshot from its thread to the replica's connection.
struct Chunks(mpsc::Sender<Vec<u8>>);

impl Chunks {
    fn send(&self, chunk: &[u8]) -> io::Result<()> {
        slotwise_host::thread::wait(self.0.send(chunk.to_vec()))
            .or(Err(io::ErrorKind::BrokenPipe.into()))
    }

    fn transmit(mut self, snapshot: Snapshot, handshake: &Handshake) -> io::Result<()> {
        if handshake.interleaves {
            snapshot.write_to(&mut self)?;
        } else if handshake.takes_marks {
            let mark = random_hex(40);
            self.send(format!("$EOF:{mark}\r\n").as_bytes())?;
            snapshot.write_to(&mut self)?.send(mark.as_bytes())?;
        } else {
            // This replica must be told the length first.
            let file = system::scratch_file()?;
            snapshot.write_to(&*file)?;
            self.send(format!("${}\r\n", file.size()?).as_bytes())?;
            io::copy(
                &mut io::BufReader::with_capacity(CHUNK, slotwise_host::disk::Reader::new(file, 0)),
                &mut self,
            )?;
        }
        self.send(b"")
    }
}

impl Write for Chunks {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        bytes.chunks(CHUNK).next().map_or(Ok(0), |chunk| self.send(chunk).map(|()| chunk.len()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn start_transfer(node: &mut Node, index: usize, announces: bool, out: &mut Reply) {
    let replication = &mut node.replication;
    if replication
        .replicas
        .iter()
        .filter(|replica| matches!(replica.stage, Stage::Transfer { .. }))
        .count()
        >= MAX_TRANSFERS
    {
        return;
    }
    if replication.backlog.is_none() {
        (replication.backlog, replication.copy) = (Some(Backlog::default()), Copy::Whole);
    }
    let (handshake, (sender, chunks)) =
        (replication.replicas[index].handshake.clone(), mpsc::channel(8));
    persistence::update_recording(node);
    let Some(sending) =
        snapshot::start(node, move |snapshot| Chunks(sender).transmit(snapshot, &handshake))
    else {
        return;
    };
    let (offset, replica) = (node.replication.offset(), &mut node.replication.replicas[index]);
    let name = replica.name();
    info!("Starting a full sync of the replica {name}");
    slotwise_host::task::spawn(async move {
        if let Err(error) = sending.await {
            warn!("The full sync of {name} has stopped: {error}");
        }
    });
    if announces {
        out.simple(format!("FULLRESYNC {} {offset}", node.replication.id));
    }
    if replica.handshake.interleaves {
        out.raw(format!("{INTERLEAVED}\r\n").as_bytes());
    }
    (replica.stage, replica.sent) =
        (Stage::Transfer { chunks, begun: replica.handshake.interleaves }, offset);
    (replica.catching_up, replica.last_progress) = (replica.handshake.interleaves, Instant::now());
}

/// Sends a replica its next portion, and returns whether another could follow at once.
pub fn pump(
    node: &mut Node,
    client: Handle,
    wire: &mut Wire,
    cx: &mut Context,
) -> io::Result<bool> {
    let Some(index) = node.replication.replicas.iter().position(|replica| replica.client == client)
    else {
        return Ok(false);
    };
    if let Stage::Queued { announces } = node.replication.replicas[index].stage {
        start_transfer(node, index, announces, &mut wire.reply);
    }
    let (replica, before) = (&mut node.replication.replicas[index], wire.unsent());
    replica.waker = Some(cx.waker().clone());
    if let Some(backlog) = node.replication.backlog.as_ref().filter(|_| before < CHUNK)
        && !replica.fill(backlog, wire.reply.bytes_mut(), cx)
    {
        return Err(io::Error::other("the snapshot failed"));
    }
    let (added, sent) = (wire.unsent() - before, wire.flush(cx)?);
    if sent > 0 {
        replica.last_progress = Instant::now();
    }
    node.stats.counts.replication_output_bytes += sent as u64;
    if replica.handshake.snapshot_only && matches!(replica.stage, Stage::AwaitingAck) {
        node.clients[client].dismiss(true);
    }
    let end = node.replication.backlog.as_ref().map_or(0, Backlog::end);
    let has_more = if replica.is_online() { replica.sent < end } else { added + sent > 0 };
    if node.replication.congested {
        node.replication.trim();
        node.clients.release();
    }
    Ok(has_more && wire.unsent() == 0)
}

/// Replicas come back, and find out whether their history is still ours.
pub fn disconnect_all(node: &mut Node) {
    for replica in std::mem::take(&mut node.replication.replicas) {
        node.clients[replica.client].close();
    }
    node.replication.congested = false;
}

pub fn tick(node: &mut Node) {
    let (offset, timeout) =
        (node.replication.offset(), Duration::from_secs(node.settings.repl_timeout));
    let (snapshots_are_behind, mut limit) =
        (persistence::snapshots_are_behind(node), node.settings.client_output_buffer_limit.replica);
    // What the backlog keeps anyway costs nothing extra.
    for bound in [&mut limit.hard, &mut limit.soft].into_iter().filter(|bound| **bound > 0) {
        *bound = node.replication.backlog_size.max(*bound);
    }
    for replica in &mut node.replication.replicas {
        let client = &mut node.clients[replica.client];
        let (transferring, idle) = (
            matches!(replica.stage, Stage::Transfer { begun: true, .. }),
            replica.last_progress.elapsed(),
        );
        let problem = match replica.stage {
            Stage::Queued { .. } | Stage::Transfer { begun: false, .. } => {
                // A newline shows that we are still there.
                client.deliver(&node.settings, |reply| reply.raw(b"\n"));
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

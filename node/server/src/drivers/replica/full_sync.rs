//! Receives a snapshot. It is loaded beside the old data, which serves until the new is whole.

use std::io::{self, BufRead, ErrorKind, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_host::disk::{File, Reader};
use slotwise_host::{Instant, thread};
use slotwise_resp::Requests;
use tokio::io::AsyncReadExt;
use tokio::sync::mpsc;
use tracing::info;

use super::link::Link;
use crate::drivers::{self, aof};
use crate::execution::consequences::settle;
use crate::execution::roles;
use crate::history::origin::Origin;
use crate::node::Shared;
use crate::persistence::dataset::Loader;
use crate::replication::feed::{END_FRAME, INTERLEAVED, SNAPSHOT_FRAME, STREAM_FRAME};
use crate::system;

const MARK_LENGTH: usize = 40;
const MAX_FRAME: usize = 1 << 20;
const SPOOL_STEP: u64 = 128 * 1024;

/// The part of the stream that came during the snapshot. It waits on disk, in a file with no name.
#[derive(Default)]
pub struct Spool {
    file: Option<Arc<dyn File>>,
    read: u64,
    written: u64,
}

impl Spool {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(system::scratch_file()?),
        };
        self.written += bytes.len() as u64;
        file.append_all(bytes)
    }

    /// Moves a portion into `requests`, and returns whether there was any. Meanwhile it takes half
    /// as much from the primary, which so keeps going, and is sure to be caught up with.
    pub async fn refill(&mut self, link: &mut Link, requests: &mut Requests) -> io::Result<bool> {
        let Some(file) = &self.file else { return Ok(false) };
        let mut portion = vec![0; SPOOL_STEP.min(self.written - self.read) as usize];
        Reader::new(Arc::clone(file), self.read).read_exact(&mut portion)?;
        requests.buffer_mut().extend_from_slice(&portion);
        self.read += portion.len() as u64;
        if self.read == self.written {
            slotwise_keyspace::reclaim::later(self.file.take());
            return Ok(true);
        }
        portion.truncate(portion.len() / 2);
        let arrived = tokio::select! {
            biased;
            read = link.stream.read(&mut portion) => read?,
            () = std::future::ready(()) => 0,
        };
        self.append(&portion[..arrived]).map(|()| true)
    }
}

/// The loading thread's view of the transfer.
struct Incoming {
    frames: mpsc::Receiver<(u8, Vec<u8>)>,
    current: io::Cursor<Vec<u8>>,
    spool: Spool,
}

impl BufRead for Incoming {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.current.fill_buf()?.is_empty() {
            match thread::wait(self.frames.recv()) {
                Some((STREAM_FRAME, bytes)) => self.spool.append(&bytes)?,
                Some((_, bytes)) => self.current = io::Cursor::new(bytes),
                None => break,
            }
        }
        self.current.fill_buf()
    }

    fn consume(&mut self, amount: usize) {
        self.current.consume(amount);
    }
}

impl Read for Incoming {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = Read::read(&mut self.fill_buf()?, buffer)?;
        self.consume(length);
        Ok(length)
    }
}

/// How the end of the transfer is found.
enum Framing {
    Interleaved,
    /// The mark, and the last bytes so far, which may turn out to be it.
    Marked(Vec<u8>, Vec<u8>),
    Sized(u64),
}

impl Framing {
    fn parse(header: &str) -> Option<Framing> {
        match header.strip_prefix("$EOF:") {
            Some(mark) => {
                (mark.len() == MARK_LENGTH).then(|| Framing::Marked(mark.into(), Vec::new()))
            }
            None if header == INTERLEAVED => Some(Framing::Interleaved),
            None => header.strip_prefix('$')?.parse().ok().map(Framing::Sized),
        }
    }

    async fn next(&mut self, link: &mut Link) -> io::Result<Option<(u8, Vec<u8>)>> {
        match self {
            Framing::Sized(0) => Ok(None),
            Framing::Sized(left) => link
                .bytes(*left)
                .await
                .inspect(|bytes| *left -= bytes.len() as u64)
                .map(|bytes| Some((SNAPSHOT_FRAME, bytes))),
            Framing::Marked(mark, held) if mark == held => Ok(None),
            Framing::Marked(_, held) => {
                let mut bytes = [std::mem::take(held), link.bytes(u32::MAX.into()).await?].concat();
                *held = bytes.split_off(bytes.len().saturating_sub(MARK_LENGTH));
                Ok(Some((SNAPSHOT_FRAME, bytes)))
            }
            Framing::Interleaved => match link.exactly(5).await?[..] {
                [END_FRAME, ..] => Ok(None),
                [tag @ (SNAPSHOT_FRAME | STREAM_FRAME), a, b, c, d]
                    if let length @ ..=MAX_FRAME = u32::from_be_bytes([a, b, c, d]) as usize =>
                {
                    Ok(Some((tag, link.exactly(length).await?)))
                }
                _ => Err(io::Error::new(ErrorKind::InvalidData, "the transfer is damaged")),
            },
        }
    }
}

pub async fn receive(shared: Shared, link: &mut Link, origin: Origin) -> io::Result<Spool> {
    let header = link.line().await?;
    let mut framing = Framing::parse(&header)
        .ok_or_else(|| io::Error::other(format!("it sent {header} instead of a snapshot")))?;
    let ((sender, frames), loader) =
        (mpsc::channel(16), shared.with(|node| Loader::of(&node.store, &node.settings)));
    let loading = thread::run("load", move || {
        thread::lower_priority();
        let mut incoming =
            Incoming { frames, current: io::Cursor::default(), spool: Spool::default() };
        let dataset = loader.read(&mut incoming)?;
        io::copy(&mut incoming, &mut io::sink()).map(|_| (dataset, incoming.spool))
    });
    let (mut received, mut signalled) = (0, Instant::now());
    while let Some(frame) = framing.next(link).await? {
        let length = frame.1.len();
        if sender.send(frame).await.is_err() {
            break;
        }
        received += length;
        shared.with(|node| {
            node.stats.counts.replication_input_bytes += length as u64;
            if let Some(loading) = &node.persistence.loading {
                loading.done.store(received as u64, Relaxed);
            }
            // The loader can be no further behind than the queue is long, so it has accepted the header.
            if received > 4 << 20 && roles::make_room_for_copy(node) {
                aof::restart(node);
            }
        });
        if signalled.elapsed().as_secs() > 0 {
            link.write(b"\n").await?;
            signalled = Instant::now();
        }
    }
    drop(sender);
    let refused = |cause: String| {
        io::Error::new(ErrorKind::InvalidData, format!("its snapshot cannot be loaded: {cause}"))
    };
    let (dataset, spool) = loading.await.map_err(|error| refused(error.to_string()))?;
    drivers::until(shared, |node| !node.persistence.aside.is_writing()).await;
    let adopted = shared.with(|node| {
        roles::adopt_copy(node, dataset, origin)?;
        aof::restart(node);
        settle(node);
        info!("Loaded {} keys from the primary", node.store.keyspace.len());
        Ok(())
    });
    adopted.map_err(refused).map(|()| spool)
}

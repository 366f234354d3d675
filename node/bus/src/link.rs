//! One connection of the bus: dialling, reading frames and writing them.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use slotwise_cluster::wire::{Compactor, Expander, Message};
use slotwise_cluster::{Closure, LinkId};
use slotwise_host::net::Socket;
use slotwise_tls::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tracing::debug;

use crate::admission::Admitted;
use crate::driver::Driver;
use crate::queue::Queue;
use crate::secret::{Direction, RECORD};

/// Room for a few ordinary messages. The buffer grows with what arrives, never by a stated length.
const READ_SIZE: usize = 16 << 10;

pub(crate) async fn dial(
    driver: Arc<Driver>,
    link: LinkId,
    queue: Arc<Queue>,
    host: String,
    port: u16,
) {
    let talk = async {
        let stream = Socket::connect(&host, port, driver.source).await?;
        let (_, peer) = stream.ips()?;
        // What the protocol now sends waits in the queue until the peer has been admitted.
        driver.update(|cluster, now| cluster.connected(link, peer, now));
        converse(&driver, link, &queue, driver.admission.dial(stream, peer).await?).await
    };
    run(&driver, link, &queue, talk).await;
}

pub(crate) async fn answer(driver: Arc<Driver>, stream: Socket) {
    let Ok((local, peer)) = stream.ips() else { return };
    let Ok(admitted) = driver.admission.answer(stream, peer).await else { return };
    // The queue must exist before a flush on another thread can close the link.
    let (link, queue) = driver.update(|cluster, now| {
        let link = cluster.accepted(peer, local, now);
        (link, driver.queues.open(link))
    });
    run(&driver, link, &queue, converse(&driver, link, &queue, admitted)).await;
}

/// Runs a link until it fails or is closed, and then tells the protocol.
async fn run(
    driver: &Driver,
    link: LinkId,
    queue: &Queue,
    talk: impl Future<Output = io::Result<()>>,
) {
    let result = tokio::select! {
        biased;
        result = talk => result,
        () = queue.closed() => Ok(()),
    };
    let closure = match result {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => Closure::Refused,
        Err(error) => {
            debug!("A link of the cluster bus ended: {error}");
            Closure::Lost
        }
        Ok(()) => Closure::Lost,
    };
    driver.queues.close(link);
    driver.update(|cluster, now| cluster.closed(link, closure, now));
}

async fn converse(
    driver: &Driver,
    link: LinkId,
    queue: &Queue,
    Admitted { stream, proof, read_ahead }: Admitted,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(stream);
    let (proven, keys) = proof.unzip();
    let (sending, receiving) = keys.map(|keys| (keys.sending, keys.receiving)).unzip();
    let peer_reads_compact = AtomicBool::new(false);
    let traffic = async {
        tokio::select! {
            biased;
            result = read(driver, link, reader, receiving, read_ahead, &peer_reads_compact) => result,
            result = write(queue, writer, sending, &peer_reads_compact) => result,
        }
    };
    tokio::select! {
        // A link that is no longer allowed gets no further turn.
        biased;
        () = driver.admission.revoked(proven.as_deref()) => Ok(()),
        result = traffic => result,
    }
}

async fn read(
    driver: &Driver,
    link: LinkId,
    mut socket: ReadHalf<Stream>,
    mut signed: Option<Direction>,
    mut buffer: Vec<u8>,
    peer_reads_compact: &AtomicBool,
) -> io::Result<()> {
    let mut expander = Expander::default();
    loop {
        buffer.reserve(READ_SIZE);
        if let Some(signed) = &mut signed {
            signed.read(&mut socket, &mut buffer).await?;
        } else if socket.read_buf(&mut buffer).await? == 0 {
            return Ok(());
        }
        let mut rest = buffer.as_slice();
        while let Some(frame) = expander.next_frame(&mut rest).map_err(io::Error::other)? {
            match Message::decode(&frame) {
                Ok(message) => {
                    let mark = message.header.mark.unwrap_or_default();
                    peer_reads_compact.store(mark.reads_compact, Relaxed);
                    driver.receive(link, message).await;
                }
                Err(fault) => debug!("Dropping a message from the cluster bus: {fault}"),
            }
        }
        buffer.drain(..buffer.len() - rest.len());
        if buffer.is_empty() {
            buffer.shrink_to(4 * READ_SIZE);
        }
        // A busy link must not keep the pongs that it has caused from being sent.
        slotwise_host::task::yield_now().await;
    }
}

async fn write(
    queue: &Queue,
    mut socket: WriteHalf<Stream>,
    mut signed: Option<Direction>,
    peer_reads_compact: &AtomicBool,
) -> io::Result<()> {
    let mut compactor = Compactor::default();
    loop {
        let frames = queue.next_batch().await;
        let compacts = peer_reads_compact.load(Relaxed);
        let batch = if compacts { compactor.compact(&frames) } else { frames[..].into() };
        if let Some(signed) = &mut signed {
            for record in batch.chunks(RECORD) {
                signed.write(&mut socket, record).await?;
            }
        } else {
            socket.write_all(&batch).await?;
        }
        socket.flush().await?;
    }
}

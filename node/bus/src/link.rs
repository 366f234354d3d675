//! One connection of the bus: dialling, reading frames and writing them.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use slotwise_cluster::wire::{Compactor, Expander, Message};
use slotwise_cluster::{Closure, LinkId};
use slotwise_tls::Stream;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::{TcpSocket, TcpStream, lookup_host};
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
        let stream = connect(&driver, &host, port).await?;
        let peer = stream.peer_addr()?.ip();
        // What the protocol now sends waits in the queue until the peer has been admitted.
        driver.update(|cluster, now| cluster.connected(link, peer, now));
        converse(&driver, link, &queue, driver.admission.dial(stream, peer).await?).await
    };
    run(&driver, link, &queue, talk).await;
}

pub(crate) async fn answer(driver: Arc<Driver>, stream: TcpStream) {
    let (Ok(peer), Ok(local)) = (stream.peer_addr(), stream.local_addr()) else { return };
    let Ok(admitted) = driver.admission.answer(stream, peer.ip()).await else { return };
    // The queue must exist before a flush on another thread can close the link.
    let (link, queue) = driver.update(|cluster, now| {
        let link = cluster.accepted(peer.ip(), local.ip(), now);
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

async fn connect(driver: &Driver, host: &str, port: u16) -> io::Result<TcpStream> {
    let mut outcome = Err(io::ErrorKind::NotFound.into());
    for address in lookup_host((host, port)).await? {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        if let Some(source) = driver.source.filter(|ip| ip.is_ipv4() == address.is_ipv4()) {
            socket.bind(SocketAddr::new(source, 0))?;
        }
        outcome = socket.connect(address).await;
        if outcome.is_ok() {
            break;
        }
    }
    let stream = outcome?;
    // With nobody on a local port, the kernel may pick that very port and connect it to itself.
    if stream.local_addr()? == stream.peer_addr()? {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    Ok(stream)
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
        tokio::task::yield_now().await;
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

//! The replica's side: connects to the primary, agrees on where to go on from, and applies its stream.

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::Arc;

use slotwise_resp::{Request, Requests, encode_command};
use socket2::SockRef;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::command::{CAN_INTERLEAVE, IDENTITY_PREFIX};
use super::full_sync::{self, Spool};
use super::{Copy, LinkState, Origin, failover, feed};
use crate::clients::{self, Closing, Role, connection};
use crate::prelude::*;
use crate::{cluster, execution, persistence};

const FIRST_RETRY: Duration = Duration::from_millis(10);
const LAST_RETRY: Duration = Duration::from_secs(1);
const ACK_EVERY: Duration = Duration::from_secs(1);
const READ_SIZE: usize = 128 * 1024;

/// A connection to the primary, on which nothing waits for longer than `repl-timeout`.
pub struct Link {
    pub stream: BufReader<slotwise_tls::Stream>,
    timeout: Duration,
}

pub async fn within<T>(
    timeout: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(timeout, work)
        .await
        .map_err(|_| io::Error::new(ErrorKind::TimedOut, "the primary is silent"))?
}

impl Link {
    pub async fn send(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut bytes = Vec::new();
        encode_command(&mut bytes, command);
        self.write(&bytes).await
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        within(self.timeout, self.stream.write_all(bytes)).await?;
        within(self.timeout, self.stream.flush()).await
    }

    /// The next line that is not just a sign of life.
    pub async fn line(&mut self) -> io::Result<String> {
        loop {
            let mut line = String::new();
            if within(self.timeout, (&mut self.stream).take(4096).read_line(&mut line)).await? == 0
            {
                return Err(closed());
            }
            if !line.trim().is_empty() {
                return Ok(line.trim().into());
            }
        }
    }

    /// At least one byte, and at most `limit`.
    pub async fn bytes(&mut self, limit: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(READ_SIZE.min(limit as usize));
        if within(self.timeout, (&mut self.stream).take(limit).read_buf(&mut bytes)).await? == 0 {
            Err(closed())
        } else {
            Ok(bytes)
        }
    }

    pub async fn exactly(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        within(self.timeout, self.stream.read_exact(&mut bytes)).await.map(|_| bytes)
    }

    async fn call(&mut self, command: &[&str]) -> io::Result<String> {
        self.send(command).await?;
        self.line().await
    }
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the primary has closed the connection")
}

pub async fn run(shared: Shared, host: String, port: u16) {
    let (mut delay, mut last_complaint) = (FIRST_RETRY, String::new());
    loop {
        let (started, Err(error)) = (Instant::now(), replicate(shared, &host, port).await);
        if last_complaint != error.to_string() {
            last_complaint = error.to_string();
            warn!("No replication from {host}:{port}: {error}");
        }
        shared.with(|node| {
            close(node);
            if failover::is_handing_over(node) {
                failover::abort(node, &last_complaint);
            }
        });
        delay = if started.elapsed() > LAST_RETRY && error.kind() != ErrorKind::InvalidData {
            FIRST_RETRY
        } else {
            LAST_RETRY.min(delay * 2)
        };
        tokio::time::sleep(delay).await;
    }
}

/// Clears away what a link had set up, however it ended.
pub fn close(node: &mut Node) {
    let Some(upstream) = &mut node.replication.upstream else { return };
    match std::mem::replace(&mut upstream.state, LinkState::Connecting) {
        LinkState::Up(source) => {
            upstream.down_since = Some(Instant::now());
            clients::remove(node, source);
        }
        LinkState::Syncing => node.persistence.loading = None,
        LinkState::Connecting => {}
    }
    cluster::report(node);
}

fn set_state(node: &mut Node, state: LinkState) {
    node.replication
        .upstream
        .iter_mut()
        .for_each(|upstream| (upstream.state, upstream.last_heard) = (state, Instant::now()));
    cluster::report(node);
}

async fn replicate(shared: Shared, host: &str, port: u16) -> io::Result<std::convert::Infallible> {
    let mut link = introduce(shared, host, port).await?;
    let (origin, hands_over) =
        shared.with(|node| (node.replication.origin(), failover::is_handing_over(node)));
    let (id, next) = origin
        .map_or(("?".into(), "-1".into()), |origin| (origin.id, (origin.offset + 1).to_string()));
    let answer =
        link.call(&["PSYNC", &id, &next, "FAILOVER"][..3 + usize::from(hands_over)]).await?;
    if hands_over && answer.starts_with('+') {
        shared.with(failover::end);
    }
    let spool = match answer.split(' ').collect::<Vec<_>>()[..] {
        ["+CONTINUE", ref new_id @ ..] if id != "?" => {
            info!("Resuming the stream from {host}:{port}");
            if let Some(new_id) = new_id.first().filter(|new_id| **new_id != id) {
                shared.with(|node| {
                    node.replication.branch(new_id.to_string());
                    feed::disconnect_all(node);
                });
            }
            Spool::default()
        }
        ["+FULLRESYNC", id, offset] if let Some(origin) = Origin::parse(id, offset, "0") => {
            info!("Receiving a snapshot from {host}:{port}");
            shared.with(|node| set_state(node, LinkState::Syncing));
            full_sync::receive(shared, &mut link, origin).await?
        }
        _ => return Err(io::Error::other(format!("it answered PSYNC with {answer}"))),
    };
    let source = shared.with(|node| {
        let source = node.clients.add(
            Role::Source,
            connection::describe(&SockRef::from(link.stream.get_ref().socket())),
            node.acl.default_user(),
        );
        node.clients[source].database = node.replication.database;
        set_state(node, LinkState::Up(source));
        source
    });
    Stream { shared, link, source, spool, requests: Requests::default(), unfinished: Vec::new() }
        .follow()
        .await
}

async fn introduce(shared: Shared, host: &str, port: u16) -> io::Result<Link> {
    let settings = shared.with(|node| Arc::clone(&node.settings));
    let timeout = Duration::from_secs(settings.repl_timeout);
    let stream = within(timeout, TcpStream::connect((host, port))).await?;
    connection::tune(&SockRef::from(&stream), settings.tcp_keepalive);
    let tls = settings.tls_replication.then(|| shared.with(|node| node.tls.clone()));
    let stream = within(timeout, slotwise_tls::Stream::open(stream, tls.as_ref())).await?;
    let mut link = Link { stream: BufReader::new(stream), timeout };
    if !settings.masterauth.is_empty() {
        let login = ["AUTH", &settings.masteruser, &settings.masterauth]
            .into_iter()
            .filter(|word| !word.is_empty());
        if let Some(refusal) = link.call(&login.collect::<Vec<_>>()).await?.strip_prefix('-') {
            return Err(io::Error::other(format!("it refused masterauth: {refusal}")));
        }
    }
    let own_port = match settings.replica_announce_port {
        0 if settings.tls_replication && settings.tls_port != 0 => settings.tls_port,
        0 => settings.port,
        announced => announced,
    };
    link.call(&["REPLCONF", "listening-port", &own_port.to_string()]).await?;
    if !settings.replica_announce_ip.is_empty() {
        link.call(&["REPLCONF", "ip-address", &settings.replica_announce_ip]).await?;
    }
    let identity = format!("{IDENTITY_PREFIX}{}", settings.cluster_identity);
    let answer = link
        .call(&[
            "REPLCONF",
            "capa",
            "eof",
            "capa",
            "psync2",
            "capa",
            CAN_INTERLEAVE,
            "capa",
            &identity,
        ])
        .await?;
    // Only a node that shows our identity may replace our data.
    if !settings.cluster_identity.is_empty()
        && answer.starts_with('+')
        && answer != format!("+OK {identity}")
    {
        return Err(io::Error::other("it belongs to another cluster"));
    }
    if let Some(primary) = shared.with(|node| node.cluster.as_ref()?.following) {
        check_id(&mut link, primary.as_str()).await?;
    }
    Ok(link)
}

/// The address may have passed to another node before the bus has noticed.
async fn check_id(link: &mut Link, expected: &str) -> io::Result<()> {
    let answer = link.call(&["CLUSTER", "MYID"]).await?;
    // A user that exists only for replication may not be allowed to ask.
    if answer.starts_with("-NOPERM") || answer.starts_with("-ERR unknown command") {
        return Ok(());
    }
    if !answer.starts_with('$') {
        return Err(io::Error::other(format!("it answered CLUSTER MYID with {answer}")));
    }
    match link.line().await? {
        id if id == expected => Ok(()),
        id => Err(io::Error::other(format!("it is node {id}, and not the primary {expected}"))),
    }
}

struct Stream {
    shared: Shared,
    link: Link,
    source: Handle,
    spool: Spool,
    requests: Requests,
    /// The bytes of a transaction so far. The offset moves past it only as a whole.
    unfinished: Vec<u8>,
}

impl Stream {
    async fn follow(mut self) -> io::Result<std::convert::Infallible> {
        let ack_wanted = self
            .shared
            .with(|node| {
                node.replication.upstream.as_ref().map(|upstream| Rc::clone(&upstream.ack_wanted))
            })
            .unwrap_or_default();
        let (mut checks, mut acked) =
            (tokio::time::interval(Duration::from_millis(100)), Instant::now());
        ack_wanted.notify_one();
        loop {
            let congested = self
                .shared
                .with(|node| persistence::is_congested(node) || node.replication.is_congested());
            let busy = congested
                || self.apply()?
                || self.spool.refill(&mut self.link, &mut self.requests).await?;
            let wants_ack = tokio::select! {
                biased;
                () = ack_wanted.notified() => true,
                _ = checks.tick() => self.check().map(|()| acked.elapsed() >= ACK_EVERY)?,
                () = tokio::time::sleep(Duration::from_millis(1)), if congested => false,
                () = tokio::task::yield_now(), if busy && !congested => false,
                read = Stream::read(&mut self.link, &mut self.requests), if !busy => read.map(|bytes| self.heard(bytes)).map(|()| false)?,
            };
            if wants_ack {
                self.acknowledge().await?;
                acked = Instant::now();
            }
        }
    }

    async fn read(link: &mut Link, requests: &mut Requests) -> io::Result<usize> {
        requests.buffer_mut().reserve(READ_SIZE);
        let bytes = link.stream.read_buf(requests.buffer_mut()).await?;
        if bytes == 0 { Err(closed()) } else { Ok(bytes) }
    }

    fn heard(&self, bytes: usize) {
        self.shared.with(|node| node.stats.counts.replication_input_bytes += bytes as u64);
        self.shared.with(|node| {
            node.replication
                .upstream
                .iter_mut()
                .for_each(|upstream| upstream.last_heard = Instant::now())
        });
    }

    /// Returns whether there are more commands to apply.
    fn apply(&mut self) -> io::Result<bool> {
        let (source, unfinished) = (self.source, &mut self.unfinished);
        let pass_on = |node: &mut Node, request: Request| {
            if node.clients[source].transaction.is_some() {
                unfinished.extend_from_slice(request.raw());
            } else {
                if !unfinished.is_empty() {
                    node.replication.append(&std::mem::take(unfinished));
                }
                node.replication.append(request.raw());
                node.replication.database = node.clients[source].database;
            }
            Ok(())
        };
        self.shared.with(|node| {
            if node.clients[source].closing != Closing::No {
                return Err(io::Error::other("the link was closed by CLIENT KILL"));
            }
            let before = node.replication.offset();
            let more = execution::apply(node, source, &mut self.requests, pass_on)
                .inspect_err(|_| node.replication.copy = Copy::Unrelated);
            if node.replication.offset() != before {
                node.clients[source].last_active = Instant::now();
                node.replication
                    .upstream
                    .iter_mut()
                    .for_each(|upstream| upstream.last_heard = Instant::now());
            }
            cluster::report(node);
            more.map_err(|cause| io::Error::new(ErrorKind::InvalidData, cause))
        })
    }

    fn check(&mut self) -> io::Result<()> {
        if self.requests.buffered() == 0 {
            self.requests.shrink();
        }
        self.shared.with(|node| {
            let silence = node
                .replication
                .upstream
                .as_ref()
                .map_or(0, |upstream| upstream.last_heard.elapsed().as_secs());
            if silence > node.settings.repl_timeout {
                return Err(io::Error::new(ErrorKind::TimedOut, "the primary is silent"));
            }
            Ok(())
        })
    }

    async fn acknowledge(&mut self) -> io::Result<()> {
        let (offset, synced) = self.shared.with(|node| {
            (
                node.replication.offset(),
                node.persistence.aof.synced_offset(node.replication.offset()),
            )
        });
        let mut command = vec!["REPLCONF".into(), "ACK".into(), offset.to_string()];
        command.extend(synced.into_iter().flat_map(|synced| ["FACK".into(), synced.to_string()]));
        self.link.send(&command).await
    }
}

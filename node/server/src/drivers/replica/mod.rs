//! The replica's side: connects to the primary, and agrees on where to go on from.

mod full_sync;
mod link;
mod stream;

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use slotwise_host::net::Socket;
use slotwise_host::task::Task;
use slotwise_host::{Instant, time};
use tracing::{info, warn};

use self::full_sync::Spool;
use self::link::{Link, within};
use super::{admission, aside};
use crate::clients::Role;
use crate::execution::{consequences, roles};
use crate::history::origin::Origin;
use crate::node::Shared;
use crate::replication::offer::Offer;
use crate::replication::psync::{CAN_INTERLEAVE, IDENTITY_PREFIX, KNOWS_TERMS, NODE_PREFIX};
use crate::replication::upstream::{self, LinkState};
use crate::replication::{self, failover};

const FIRST_RETRY: Duration = Duration::from_millis(10);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// Valkey replicates CLUSTER SETSLOT to a replica that names at least this version.
const MIRRORING_VERSION: &str = "8.0.0";

/// Starts a link whenever replication wants one. Replication keeps the task, and may drop it.
pub async fn supervise(shared: Shared) {
    let wanted = shared.with(|node| Rc::clone(&node.replication.link_wanted));
    loop {
        wanted.notified().await;
        shared.with(|node| {
            node.replication.start_link(|host, port| Task::spawn(run(shared, host, port)))
        });
    }
}

async fn run(shared: Shared, host: String, port: u16) {
    let (mut delay, mut last_complaint) = (FIRST_RETRY, String::new());
    loop {
        let (started, Err(error)) = (Instant::now(), replicate(shared, &host, port).await);
        if last_complaint != error.to_string() {
            last_complaint = error.to_string();
            warn!("No replication from {host}:{port}: {error}");
        }
        shared.with(|node| {
            roles::close_link(node);
            if failover::is_handing_over(&node.replication) {
                roles::abort_failover(node, &last_complaint);
            }
        });
        delay = if started.elapsed() > LAST_RETRY && error.kind() != ErrorKind::InvalidData {
            FIRST_RETRY
        } else {
            LAST_RETRY.min(delay * 2)
        };
        time::sleep(delay).await;
    }
}

async fn replicate(shared: Shared, host: &str, port: u16) -> io::Result<std::convert::Infallible> {
    let mut link = introduce(shared, host, port).await?;
    let (origin, hands_over) = shared.with(|node| {
        (
            node.history.origin().filter(Origin::is_counted),
            failover::is_handing_over(&node.replication),
        )
    });
    let (id, next) = origin
        .as_ref()
        .map_or(("?", "-1".into()), |origin| (origin.id.as_str(), (origin.offset + 1).to_string()));
    let answer =
        link.call(&["PSYNC", id, &next, "FAILOVER"][..3 + usize::from(hands_over)]).await?;
    if hands_over && answer.starts_with('+') {
        shared.with(roles::end_failover);
    }
    let spool = match Offer::parse(&answer, origin.as_ref()) {
        Some(Offer::Stream { id, term, end }) => {
            info!("Resuming the stream from {host}:{port}");
            shared.with(|node| {
                upstream::continue_stream(
                    &mut node.replication,
                    &mut node.history,
                    &mut node.clients,
                    id,
                    term,
                    end,
                );
                consequences::exchange_with_aof(node);
            });
            Spool::default()
        }
        Some(Offer::Snapshot { origin, shared: common }) => {
            info!("Receiving a snapshot from {host}:{port}");
            if !shared.with(|node| roles::begin_full_sync(node, common)) {
                aside::start(shared).await;
            }
            full_sync::receive(shared, &mut link, origin).await?
        }
        None => return Err(io::Error::other(format!("it answered PSYNC with {answer}"))),
    };
    let source = shared.with(|node| {
        let source = node.clients.add(
            Role::Source,
            admission::describe(link.stream.get_ref().socket()),
            node.acl.default_user(),
        );
        node.clients[source].database = node.history.database();
        roles::set_link_state(node, LinkState::Up(source));
        source
    });
    stream::follow(shared, link, source, spool).await
}

async fn introduce(shared: Shared, host: &str, port: u16) -> io::Result<Link> {
    let settings = shared.with(|node| Arc::clone(&node.settings));
    let timeout = Duration::from_secs(settings.repl_timeout);
    let stream = within(timeout, Socket::connect(host, port, None)).await?;
    stream.keep_alive(settings.tcp_keepalive);
    let tls = settings.tls_replication.then(|| shared.with(|node| node.tls.clone()));
    let stream = within(timeout, slotwise_tls::Stream::open(stream, tls.as_ref())).await?;
    let mut link = Link::new(stream, timeout);
    if let Some(login) = replication::login(&settings)
        && let Some(refusal) = link.call(&login).await?.strip_prefix('-')
    {
        return Err(io::Error::other(format!("it refused masterauth: {refusal}")));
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
    let node = shared
        .with(|node| Some(format!("{NODE_PREFIX}{}", node.cluster.as_ref()?.routing.my_id())));
    if node.is_some() {
        link.call(&["REPLCONF", "version", MIRRORING_VERSION]).await?;
    }
    let abilities = ["eof", "psync2", CAN_INTERLEAVE, KNOWS_TERMS, &identity]
        .into_iter()
        .chain(node.as_deref());
    let command: Vec<_> =
        ["REPLCONF"].into_iter().chain(abilities.flat_map(|it| ["capa", it])).collect();
    let answer = link.call(&command).await?;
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

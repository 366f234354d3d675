//! The life of a connection: read, execute all that is complete, write once.

use std::cell::RefCell;
use std::future::poll_fn;
use std::io;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::task::{Context, Poll};

use slotwise_settings::Settings;
use slotwise_tls::Session;
use socket2::{SockAddr, Socket, TcpKeepalive};

use super::{Closing, Peer, Role, Wire};
use crate::acl::User;
use crate::execution::{self, Served};
use crate::persistence::Durability;
use crate::prelude::*;
use crate::replication::feed;

/// A client whose commands must wait is read no further than this, so that TCP slows it down.
const MAX_HELD_INPUT: usize = 64 * 1024;
const MAX_UNAUTHENTICATED_BYTES: usize = 1 << 20;

const PROTECTED: &str = "DENIED This node is in protected mode: the default user has no password, so only clients on \
    the loopback interface may connect. Set a password with requirepass or ACL SETUSER, or, if the network is \
    trusted, set protected-mode to no.";

pub fn admit(node: &mut Node, socket: Socket, tls: bool) {
    let (peer, user) = (Peer { tls, ..describe(&socket) }, node.acl.default_user());
    let is_full = node.clients.count() >= node.settings.maxclients;
    let refusal = if is_full {
        Some("ERR max number of clients reached")
    } else {
        is_kept_out(&peer, &user.borrow(), &node.settings).then_some(PROTECTED)
    };
    if let Some(refusal) = refusal {
        node.stats.counts.rejected_connections += 1;
        if !tls {
            let _ =
                socket.send_with_flags(format!("-{refusal}\r\n").as_bytes(), libc::MSG_DONTWAIT);
        }
        // Over TLS the reason can only follow a handshake, for which a full node has no room.
        if !tls || is_full {
            return;
        }
    }
    tune(&socket, node.settings.tcp_keepalive);
    let session = tls.then(|| Session::new(&node.tls)).transpose();
    let wire = session.and_then(|session| Wire::new(socket, session));
    let Ok(wire) = wire.inspect_err(|error| warn!("Cannot serve a client: {error}")) else {
        return;
    };
    let (wire, client) = (Rc::new(RefCell::new(wire)), node.clients.add(Role::Normal, peer, user));
    node.clients[client].wire = Some(Rc::clone(&wire));
    if let Some(refusal) = refusal {
        wire.borrow_mut().reply.error(refusal);
        node.clients[client].closing = Closing::AfterReply;
    } else {
        node.stats.counts.connections += 1;
    }
    tokio::task::spawn_local(run(node.shared, client, wire));
}

fn is_kept_out(peer: &Peer, default_user: &User, settings: &Settings) -> bool {
    // A credentials-file leaves the default user open only on purpose.
    let is_guarded = settings.protected_mode && settings.credentials_file.is_empty();
    is_guarded && !peer.is_local && default_user.has_no_password()
}

/// These options do not apply to a Unix socket, which does without them.
pub fn tune(socket: &Socket, keepalive_seconds: u64) {
    let _ = socket.set_tcp_nodelay(true);
    if keepalive_seconds > 0 {
        let (idle, interval) = (
            Duration::from_secs(keepalive_seconds),
            Duration::from_secs(keepalive_seconds.div_ceil(3)),
        );
        let _ = socket.set_tcp_keepalive(
            &TcpKeepalive::new().with_time(idle).with_interval(interval).with_retries(3),
        );
    }
}

pub fn describe(socket: &Socket) -> Peer {
    let (local, descriptor) = (socket.local_addr().ok(), socket.as_raw_fd());
    if let Some(path) = local.as_ref().and_then(SockAddr::as_pathname) {
        let address = format!("{}:0", path.display());
        return Peer {
            ip: String::new(),
            local_address: address.clone(),
            address,
            descriptor,
            is_local: true,
            tls: false,
        };
    }
    let remote = socket.peer_addr().ok().and_then(|address| address.as_socket());
    Peer {
        ip: remote.map(|address| address.ip().to_string()).unwrap_or_default(),
        address: remote.map(|address| address.to_string()).unwrap_or_default(),
        local_address: local
            .and_then(|address| address.as_socket())
            .map(|address| address.to_string())
            .unwrap_or_default(),
        descriptor,
        is_local: remote.is_some_and(|address| address.ip().is_loopback()),
        tls: false,
    }
}

/// How a turn ended, when it did not end in waiting.
pub enum Turn {
    /// There is more to do, after the others have had theirs.
    Again,
    Over,
}

async fn run(shared: Shared, client: Handle, wire: Rc<RefCell<Wire>>) {
    loop {
        match poll_fn(|cx| shared.with(|node| turn(node, client, &mut wire.borrow_mut(), cx))).await
        {
            Ok(Turn::Again) => tokio::task::yield_now().await,
            Ok(Turn::Over) => break,
            Err(error) => break debug!("A client's connection failed: {error}"),
        }
    }
    shared.with(|node| super::remove(node, client));
}

fn turn(
    node: &mut Node,
    client: Handle,
    wire: &mut Wire,
    cx: &mut Context,
) -> Poll<io::Result<Turn>> {
    node.clients[client].waker.clone_from(cx.waker());
    let reads = wire.requests.buffered() < MAX_HELD_INPUT
        || wire.requests.ready() == 0
        || node.clients[client].wait.is_some();
    let received = match reads.then(|| wire.poll_receive(cx)) {
        Some(Poll::Ready(received)) => Some(received?),
        _ => None,
    };
    if let Some(received) = &received {
        node.stats.counts.input_bytes += received.bytes as u64;
        check_input(node, client, wire);
    }
    let served = execution::serve(node, client, &mut wire.requests, &mut wire.reply);
    let mut again = served == Served::Some || (!reads && served == Served::All);
    if node.clients[client].role == Role::Replica {
        again |= feed::pump(node, client, wire, cx)?;
    } else {
        send_replies(node, client, wire, cx)?;
    }
    let input_ended = received.as_ref().is_some_and(|received| received.ended);
    let closing = node.clients[client].closing;
    let abandoned = input_ended
        && (served == Served::Waiting
            || (served == Served::All && wire.unsent() == 0)
            || wire.is_handshaking());
    if abandoned
        || closing == Closing::Now
        || (closing == Closing::AfterReply && wire.unsent() == 0)
    {
        return Poll::Ready(Ok(Turn::Over));
    }
    // After a short read this only asks to be woken by the next bytes.
    again |= received
        .is_some_and(|received| received.filled_buffer || (!input_ended && wire.poll_readable(cx)));
    if again { Poll::Ready(Ok(Turn::Again)) } else { Poll::Pending }
}

fn check_input(node: &mut Node, client: Handle, wire: &Wire) {
    let client = &mut node.clients[client];
    let input = wire.requests.buffered()
        + client.transaction.as_ref().map_or(0, |transaction| transaction.bytes);
    let limit = if client.authenticated {
        node.settings.client_query_buffer_limit
    } else {
        MAX_UNAUTHENTICATED_BYTES
    };
    if input > limit || (!client.authenticated && wire.unsent() > limit) {
        warn!(
            "Closing the client at {}: it has more than {limit} bytes waiting, the limit of its query buffer",
            client.peer.address
        );
        client.close();
    }
}

/// A write is acknowledged only once the AOF has it as safely as `appendfsync` promises.
fn send_replies(
    node: &mut Node,
    handle: Handle,
    wire: &mut Wire,
    cx: &mut Context,
) -> io::Result<()> {
    match node.persistence.aof.durability(node.clients[handle].written.1, node.settings.appendfsync)
    {
        _ if node.clients[handle].closing == Closing::Now => return Ok(()),
        Durability::Reached => node.stats.counts.output_bytes += wire.flush(cx)? as u64,
        Durability::Pending => node.clients.hold(handle),
        Durability::Failed(refusal) => {
            // The replies would claim what may not be true, so the connection ends with the reason.
            wire.discard_unsent();
            wire.reply.error(refusal);
            wire.send()?;
            node.clients[handle].close();
        }
    }
    let client = &mut node.clients[handle];
    client.unsent = wire.unsent();
    if client.unsent > 0 {
        client.check_output(&node.settings);
    }
    Ok(())
}

/// Serves the other clients once while a script holds the event loop, so that one can stop it.
pub fn serve_during_script(node: &mut Node) {
    node.listeners.clone().accept_waiting(node);
    for handle in node.clients.handles() {
        let client = &node.clients[handle];
        let Some(wire) = client.wire.clone().filter(|_| client.role == Role::Normal) else {
            continue;
        };
        let Ok(wire) = &mut wire.try_borrow_mut() else { continue };
        let wire = &mut **wire;
        if wire.requests.ready() == 0 && wire.receive().is_ok() {
            check_input(node, handle, wire);
        }
        execution::serve(node, handle, &mut wire.requests, &mut wire.reply);
        if wire.unsent() > 0 {
            let _ = send_replies(
                node,
                handle,
                wire,
                &mut Context::from_waker(&node.clients[handle].waker.clone()),
            );
        }
        node.clients[handle].waker.wake_by_ref();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::acl::Acl;
    use crate::execution::Table;

    #[test]
    fn protected_mode_keeps_out_remote_clients_until_there_is_a_password() {
        let table = Box::leak(Box::new(Table::new(&[]).unwrap()));
        let kept_out = |is_local, settings: Settings| {
            let user = Acl::new(table, &settings).unwrap().default_user();
            is_kept_out(&Peer { is_local, ..Peer::default() }, &user.borrow(), &settings)
        };
        assert!(kept_out(false, Settings::default()));
        assert!(!kept_out(true, Settings::default()));
        assert!(!kept_out(false, Settings { requirepass: "secret".into(), ..Settings::default() }));
        assert!(!kept_out(false, Settings { protected_mode: false, ..Settings::default() }));
    }
}

//! Turns a socket that has been accepted into a client, or turns it away.

use std::cell::RefCell;
use std::os::fd::AsRawFd;
use std::rc::Rc;

use slotwise_settings::Settings;
use slotwise_tls::Session;
use socket2::{SockAddr, Socket, TcpKeepalive};

use super::{Closing, Peer, Role, Wire, connection};
use crate::acl::User;
use crate::prelude::*;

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
    tokio::task::spawn_local(connection::run(node.shared, client, wire));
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

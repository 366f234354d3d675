//! Turns a socket that has been accepted into a client, or turns it away.

use std::cell::RefCell;
use std::io::{ErrorKind, Write};
use std::rc::Rc;
use std::time::Duration;

use slotwise_host::net::{Ends, Socket};
use slotwise_host::{task, time};
use slotwise_settings::Settings;
use slotwise_tls::{Session, Tls};
use tracing::warn;

use super::connection;
use crate::acl::Acl;
use crate::acl::user::User;
use crate::clients::{Clients, Closing, Peer, Role};
use crate::node::Shared;
use crate::stats::Stats;
use crate::system::listen::{Listener, Listeners};
use crate::system::wire::Wire;

const PROTECTED: &str = "DENIED This node is in protected mode: the default user has no password, so only clients on \
    the loopback interface may connect. Set a password with requirepass or ACL SETUSER, or, if the network is \
    trusted, set protected-mode to no.";

pub fn admit(
    shared: Shared,
    acl: &Acl,
    stats: &mut Stats,
    clients: &mut Clients,
    tls: &Tls,
    settings: &Settings,
    (socket, is_tls): (Socket, bool),
) {
    let (peer, user) = (Peer { tls: is_tls, ..describe(&socket) }, acl.default_user());
    let is_full = clients.count() >= settings.maxclients;
    let refusal = if is_full {
        Some("ERR max number of clients reached")
    } else {
        is_kept_out(&peer, &user.borrow(), settings).then_some(PROTECTED)
    };
    if let Some(refusal) = refusal {
        stats.counts.rejected_connections += 1;
        if !is_tls {
            let _ = (&socket).write(format!("-{refusal}\r\n").as_bytes());
        }
        // Over TLS the reason can only follow a handshake, for which a full node has no room.
        if !is_tls || is_full {
            return;
        }
    }
    socket.keep_alive(settings.tcp_keepalive);
    let session = is_tls.then(|| Session::new(tls)).transpose();
    let wire = session.map(|session| Wire::new(socket, session));
    let Ok(wire) = wire.inspect_err(|error| warn!("Cannot serve a client: {error}")) else {
        return;
    };
    let (wire, client) = (Rc::new(RefCell::new(wire)), clients.add(Role::Normal, peer, user));
    clients[client].wire = Some(Rc::clone(&wire));
    if let Some(refusal) = refusal {
        wire.borrow_mut().reply.error(refusal);
        clients[client].closing = Closing::AfterReply;
    } else {
        stats.counts.connections += 1;
    }
    task::spawn(connection::run(shared, client, wire));
}

fn is_kept_out(peer: &Peer, default_user: &User, settings: &Settings) -> bool {
    // A credentials-file leaves the default user open only on purpose.
    let is_guarded = settings.protected_mode && settings.credentials_file.is_empty();
    is_guarded && !peer.is_local && default_user.has_no_password()
}

pub fn describe(socket: &Socket) -> Peer {
    let unknown = Peer { descriptor: socket.descriptor(), ..Peer::default() };
    match socket.ends() {
        Ok(Ends::Unix(path)) => {
            let address = format!("{}:0", path.display());
            Peer { local_address: address.clone(), address, is_local: true, ..unknown }
        }
        Ok(Ends::Tcp { local, peer }) => Peer {
            ip: peer.ip().to_string(),
            address: peer.to_string(),
            local_address: local.to_string(),
            is_local: peer.ip().is_loopback(),
            ..unknown
        },
        Err(_) => unknown,
    }
}

pub fn listen(shared: Shared, listeners: &Listeners) {
    for listener in listeners.iter() {
        task::spawn(accept(shared, Rc::clone(listener)));
    }
}

async fn accept(shared: Shared, listener: Rc<Listener>) {
    loop {
        match listener.socket.accept().await {
            Ok(socket) => shared.with(|node| {
                admit(
                    node.shared,
                    &node.acl,
                    &mut node.stats,
                    &mut node.clients,
                    &node.tls,
                    &node.settings,
                    (socket, listener.tls),
                )
            }),
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!("Cannot accept a client: {error}");
                time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::acl::Acl;
    use crate::table::Table;

    #[test]
    fn protected_mode_keeps_out_remote_clients_until_there_is_a_password() {
        let table = Box::leak(Box::new(Table::new::<()>(&[], &[]).unwrap()));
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

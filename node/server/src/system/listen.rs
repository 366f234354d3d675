//! The sockets on which clients arrive.

use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::rc::Rc;

use slotwise_settings::Settings;
use socket2::Socket;
use tokio::io::unix::AsyncFd;

use crate::clients::admission;
use crate::prelude::*;

#[derive(Clone)]
pub struct Listeners(Vec<Rc<Listener>>);

struct Listener {
    socket: AsyncFd<Socket>,
    tls: bool,
}

/// The port by which the node is known where there is room for only one.
pub fn main_port(settings: &Settings) -> u16 {
    if settings.port == 0 { settings.tls_port } else { settings.port }
}

impl Listeners {
    pub fn start(shared: Shared, settings: &Settings) -> io::Result<Listeners> {
        let mut sockets: Vec<(Socket, bool)> = Vec::new();
        for (port, tls) in [(settings.port, false), (settings.tls_port, true)] {
            if port != 0 {
                let bound = slotwise_bus::bind_all(&settings.bind, port, settings.tcp_backlog)?;
                sockets.extend(bound.into_iter().map(|socket| (socket.into(), tls)));
            }
        }
        if !settings.unixsocket.is_empty() {
            let named = |error| {
                io::Error::other(format!("cannot listen on {}: {error}", settings.unixsocket))
            };
            let socket = bind_unix(&settings.unixsocket, settings.unixsocketperm).map_err(named)?;
            sockets.push((socket.into(), false));
        }
        if sockets.is_empty() {
            return Err(io::Error::other(
                "there is nothing to listen on: set port and bind, or unixsocket",
            ));
        }
        let listeners = sockets
            .into_iter()
            .map(|(socket, tls)| Ok(Rc::new(Listener { socket: super::watch(socket)?, tls })))
            .collect::<io::Result<Vec<_>>>()?;
        listeners.iter().for_each(|listener| {
            drop(tokio::task::spawn_local(accept(shared, Rc::clone(listener))))
        });
        Ok(Listeners(listeners))
    }

    /// For while a script holds the event loop.
    pub fn accept_waiting(&self, node: &mut Node) {
        for listener in &self.0 {
            while let Ok((socket, _)) = listener.socket.get_ref().accept() {
                admission::admit(node, socket, listener.tls);
            }
        }
    }
}

fn bind_unix(path: &str, permissions: u32) -> io::Result<UnixListener> {
    if std::fs::metadata(path).is_ok_and(|left_over| left_over.file_type().is_socket()) {
        std::fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    if permissions != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(permissions))?;
    }
    Ok(listener)
}

async fn accept(shared: Shared, listener: Rc<Listener>) {
    loop {
        match listener.socket.async_io(tokio::io::Interest::READABLE, Socket::accept).await {
            Ok((socket, _)) => shared.with(|node| admission::admit(node, socket, listener.tls)),
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!("Cannot accept a client: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

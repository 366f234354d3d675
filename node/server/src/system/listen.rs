//! The sockets on which clients arrive.

use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::rc::Rc;

use slotwise_settings::Settings;
use socket2::Socket;
use tokio::io::unix::AsyncFd;

use crate::clients::connection;
use crate::prelude::*;

#[derive(Clone)]
pub struct Listeners(Vec<Rc<AsyncFd<Socket>>>);

impl Listeners {
    pub fn start(shared: Shared, settings: &Settings) -> io::Result<Listeners> {
        let mut sockets: Vec<Socket> = Vec::new();
        if settings.port != 0 {
            sockets.extend(
                slotwise_bus::bind_all(&settings.bind, settings.port, settings.tcp_backlog)?
                    .into_iter()
                    .map(Socket::from),
            );
        }
        if !settings.unixsocket.is_empty() {
            let named = |error| {
                io::Error::other(format!("cannot listen on {}: {error}", settings.unixsocket))
            };
            sockets.push(
                bind_unix(&settings.unixsocket, settings.unixsocketperm).map_err(named)?.into(),
            );
        }
        if sockets.is_empty() {
            return Err(io::Error::other(
                "there is nothing to listen on: set port and bind, or unixsocket",
            ));
        }
        let listeners = sockets
            .into_iter()
            .map(|socket| super::watch(socket).map(Rc::new))
            .collect::<io::Result<Vec<_>>>()?;
        listeners.iter().for_each(|listener| {
            drop(tokio::task::spawn_local(accept(shared, Rc::clone(listener))))
        });
        Ok(Listeners(listeners))
    }

    /// For while a script holds the event loop.
    pub fn accept_waiting(&self, node: &mut Node) {
        for listener in &self.0 {
            while let Ok((socket, _)) = listener.get_ref().accept() {
                connection::admit(node, socket);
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

async fn accept(shared: Shared, listener: Rc<AsyncFd<Socket>>) {
    loop {
        match listener.async_io(tokio::io::Interest::READABLE, Socket::accept).await {
            Ok((socket, _)) => shared.with(|node| connection::admit(node, socket)),
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!("Cannot accept a client: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

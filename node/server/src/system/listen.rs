//! The sockets on which clients arrive.

use std::io::{self, ErrorKind};
use std::rc::Rc;

use slotwise_host::net::{self, Bound, bind_all, bind_unix};
use slotwise_settings::Settings;

use crate::clients::admission;
use crate::prelude::*;

#[derive(Clone)]
pub struct Listeners(Vec<Rc<Listener>>);

struct Listener {
    socket: net::Listener,
    tls: bool,
}

/// The port by which the node is known where there is room for only one.
pub fn main_port(settings: &Settings) -> u16 {
    if settings.port == 0 { settings.tls_port } else { settings.port }
}

impl Listeners {
    pub fn start(shared: Shared, settings: &Settings) -> io::Result<Listeners> {
        let mut sockets: Vec<(Bound, bool)> = Vec::new();
        for (port, tls) in [(settings.port, false), (settings.tls_port, true)] {
            if port != 0 {
                let bound = bind_all(&settings.bind, port, settings.tcp_backlog)?;
                sockets.extend(bound.into_iter().map(|socket| (socket, tls)));
            }
        }
        if !settings.unixsocket.is_empty() {
            let named = |error| {
                io::Error::other(format!("cannot listen on {}: {error}", settings.unixsocket))
            };
            let socket = bind_unix(&settings.unixsocket, settings.unixsocketperm).map_err(named)?;
            sockets.push((socket, false));
        }
        if sockets.is_empty() {
            return Err(io::Error::other(
                "there is nothing to listen on: set port and bind, or unixsocket",
            ));
        }
        let listeners = sockets
            .into_iter()
            .map(|(socket, tls)| Ok(Rc::new(Listener { socket: socket.watch()?, tls })))
            .collect::<io::Result<Vec<_>>>()?;
        listeners
            .iter()
            .for_each(|listener| slotwise_host::task::spawn(accept(shared, Rc::clone(listener))));
        Ok(Listeners(listeners))
    }

    /// For while a script holds the event loop.
    pub fn accept_waiting(&self, node: &mut Node) {
        for listener in &self.0 {
            while let Some(socket) = listener.socket.accept_waiting() {
                admission::admit(node, socket, listener.tls);
            }
        }
    }
}

async fn accept(shared: Shared, listener: Rc<Listener>) {
    loop {
        match listener.socket.accept().await {
            Ok(socket) => shared.with(|node| admission::admit(node, socket, listener.tls)),
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
            Err(error) => {
                warn!("Cannot accept a client: {error}");
                slotwise_host::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

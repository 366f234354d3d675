//! The sockets on which clients arrive.

use std::io;
use std::rc::Rc;

use slotwise_host::net::{self, Bound, bind_all, bind_unix};
use slotwise_settings::Settings;

pub struct Listeners(Vec<Rc<Listener>>);

pub struct Listener {
    pub socket: net::Listener,
    pub tls: bool,
}

/// The port by which the node is known where there is room for only one.
pub fn main_port(settings: &Settings) -> u16 {
    if settings.port == 0 { settings.tls_port } else { settings.port }
}

impl Listeners {
    pub fn bind(settings: &Settings) -> io::Result<Listeners> {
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
        Ok(Listeners(listeners))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Rc<Listener>> {
        self.0.iter()
    }
}

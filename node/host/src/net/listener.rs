//! Ports and paths on which connections arrive.

use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::task::{Context, Poll, Waker};

use socket2::{Domain, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::Socket;
use crate::machine::{Port, simulated};

enum Kind<Real> {
    Real(Real),
    Simulated(Box<dyn Port>),
}

/// It is listening, and can go to the thread whose event loop is to accept.
pub struct Bound(Kind<socket2::Socket>);

pub struct Listener(Kind<AsyncFd<socket2::Socket>>);

/// Listens on each `bind` address. One that starts with `-` may be missing from the machine.
pub fn bind_all(addresses: &[String], port: u16, backlog: u32) -> io::Result<Vec<Bound>> {
    if let Some(machine) = simulated() {
        return Ok(vec![Bound(Kind::Simulated(machine.listen(port)?))]);
    }
    let mut listeners = Vec::new();
    for address in addresses {
        let optional = address.strip_prefix('-');
        let host = match optional.unwrap_or(address) {
            "*" => "0.0.0.0",
            "::*" => "::",
            host => host,
        };
        match bind(host, port, backlog) {
            Ok(listener) => listeners.push(Bound(Kind::Real(listener))),
            Err(error) if optional.is_some() && error.kind() != ErrorKind::AddrInUse => {}
            Err(error) => {
                return Err(io::Error::other(format!(
                    "cannot listen on {host} port {port}: {error}"
                )));
            }
        }
    }
    Ok(listeners)
}

fn bind(host: &str, port: u16, backlog: u32) -> io::Result<socket2::Socket> {
    let address: SocketAddr =
        (host, port).to_socket_addrs()?.next().ok_or(ErrorKind::AddrNotAvailable)?;
    let socket = socket2::Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog as i32)?;
    Ok(socket)
}

pub fn bind_unix(path: &str, permissions: u32) -> io::Result<Bound> {
    if std::fs::metadata(path).is_ok_and(|left_over| left_over.file_type().is_socket()) {
        std::fs::remove_file(path)?;
    }
    let listener = UnixListener::bind(path)?;
    if permissions != 0 {
        std::fs::set_permissions(path, PermissionsExt::from_mode(permissions))?;
    }
    Ok(Bound(Kind::Real(listener.into())))
}

impl Bound {
    /// Hands it to the present event loop.
    pub fn watch(self) -> io::Result<Listener> {
        Ok(Listener(match self.0 {
            Kind::Real(socket) => Kind::Real(super::socket::watch(socket)?),
            Kind::Simulated(port) => Kind::Simulated(port),
        }))
    }
}

impl Listener {
    pub async fn accept(&self) -> io::Result<Socket> {
        match &self.0 {
            Kind::Real(listener) => Socket::real(
                listener.async_io(Interest::READABLE, socket2::Socket::accept).await?.0,
            ),
            Kind::Simulated(port) => {
                Ok(Socket::simulated(poll_fn(|cx| port.poll_accept(cx)).await))
            }
        }
    }

    /// Takes a connection that is waiting, without asking the event loop.
    pub fn accept_waiting(&self) -> Option<Socket> {
        match &self.0 {
            Kind::Real(listener) => Socket::real(listener.get_ref().accept().ok()?.0).ok(),
            Kind::Simulated(port) => {
                match port.poll_accept(&mut Context::from_waker(Waker::noop())) {
                    Poll::Ready(connection) => Some(Socket::simulated(connection)),
                    Poll::Pending => None,
                }
            }
        }
    }
}

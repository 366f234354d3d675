//! The bus port.

use std::io;
use std::net::{SocketAddr, TcpListener, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::driver::Driver;
use crate::link;

/// Listens on each `bind` address. One that starts with `-` may be missing from the machine.
pub fn bind_all(addresses: &[String], port: u16, backlog: u32) -> io::Result<Vec<TcpListener>> {
    let mut listeners = Vec::new();
    for address in addresses {
        let optional = address.strip_prefix('-');
        let host = match optional.unwrap_or(address) {
            "*" => "0.0.0.0",
            "::*" => "::",
            host => host,
        };
        match bind(host, port, backlog) {
            Ok(listener) => listeners.push(listener),
            Err(error) if optional.is_some() && error.kind() != io::ErrorKind::AddrInUse => {}
            Err(error) => {
                return Err(io::Error::other(format!(
                    "cannot listen on {host} port {port}: {error}"
                )));
            }
        }
    }
    Ok(listeners)
}

fn bind(host: &str, port: u16, backlog: u32) -> io::Result<TcpListener> {
    let address: SocketAddr =
        (host, port).to_socket_addrs()?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog as i32)?;
    Ok(socket.into())
}

pub(crate) async fn accept(driver: Arc<Driver>, listener: TcpListener) {
    let listener = match tokio::net::TcpListener::from_std(listener) {
        Ok(listener) => listener,
        Err(error) => return tracing::error!("Cannot watch the cluster bus port: {error}"),
    };
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(link::answer(driver.clone(), stream))),
            Err(error) => {
                // Most likely there are no descriptors left, and trying again at once would spin.
                tracing::warn!("Cannot accept a link on the cluster bus: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

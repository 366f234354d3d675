//! A connection that an event loop watches. Its plain reads and writes never wait.

use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use socket2::{SockAddr, TcpKeepalive};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpSocket, TcpStream, lookup_host};

use crate::machine::{Connection, simulated};

pub struct Socket(Kind);

enum Kind {
    Real(AsyncFd<socket2::Socket>),
    Simulated(Box<dyn Connection>),
}

/// What a socket connects.
pub enum Ends {
    Tcp { local: SocketAddr, peer: SocketAddr },
    Unix(PathBuf),
}

/// Has the event loop watch a socket.
pub(super) fn watch(socket: socket2::Socket) -> io::Result<AsyncFd<socket2::Socket>> {
    socket.set_nonblocking(true)?;
    // SAFETY: a `Socket` owns its descriptor, which stays open and the same until it is dropped.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

impl Socket {
    pub(super) fn real(socket: socket2::Socket) -> io::Result<Socket> {
        // A Unix socket does without it.
        let _ = socket.set_tcp_nodelay(true);
        watch(socket).map(Kind::Real).map(Socket)
    }

    pub(super) fn simulated(connection: Box<dyn Connection>) -> Socket {
        Socket(Kind::Simulated(connection))
    }

    /// Tries each address of a host, from `source` if that is of the same family.
    pub async fn connect(host: &str, port: u16, source: Option<IpAddr>) -> io::Result<Socket> {
        if let Some(machine) = simulated() {
            return machine.connect(host, port).await.map(Socket::simulated);
        }
        let mut outcome: io::Result<TcpStream> = Err(ErrorKind::NotFound.into());
        for address in lookup_host((host, port)).await? {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            if let Some(source) = source.filter(|ip| ip.is_ipv4() == address.is_ipv4()) {
                socket.bind(SocketAddr::new(source, 0))?;
            }
            outcome = socket.connect(address).await;
            if outcome.is_ok() {
                break;
            }
        }
        let stream = outcome?;
        // With nobody on a local port, the kernel may pick that very port and connect it to itself.
        if stream.local_addr()? == stream.peer_addr()? {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        Socket::real(stream.into_std()?.into())
    }

    pub fn ends(&self) -> io::Result<Ends> {
        let (local, peer) = match &self.0 {
            Kind::Simulated(connection) => connection.addresses(),
            Kind::Real(socket) => {
                let local = socket.get_ref().local_addr()?;
                if let Some(path) = local.as_pathname() {
                    return Ok(Ends::Unix(path.into()));
                }
                let inet = |address: SockAddr| address.as_socket().ok_or(ErrorKind::Unsupported);
                (inet(local)?, inet(socket.get_ref().peer_addr()?)?)
            }
        };
        Ok(Ends::Tcp { local, peer })
    }

    /// This end's and the other's.
    pub fn ips(&self) -> io::Result<(IpAddr, IpAddr)> {
        match self.ends()? {
            Ends::Tcp { local, peer } => Ok((local.ip(), peer.ip())),
            Ends::Unix(_) => Err(ErrorKind::Unsupported.into()),
        }
    }

    pub fn descriptor(&self) -> i32 {
        if let Kind::Real(socket) = &self.0 { socket.as_raw_fd() } else { -1 }
    }

    /// Has the kernel probe a connection that has been idle for this many seconds, unless that is 0.
    pub fn keep_alive(&self, seconds: u64) {
        if let (Kind::Real(socket), 1..) = (&self.0, seconds) {
            let [idle, interval] = [seconds, seconds.div_ceil(3)].map(Duration::from_secs);
            let probes = TcpKeepalive::new().with_time(idle).with_interval(interval);
            let _ = socket.get_ref().set_tcp_keepalive(&probes.with_retries(3));
        }
    }

    /// Returns how many bytes at the start of `room` it has written.
    #[inline]
    pub fn receive(&self, room: &mut [MaybeUninit<u8>]) -> io::Result<usize> {
        match &self.0 {
            Kind::Real(socket) => socket.get_ref().recv(room),
            Kind::Simulated(connection) => {
                let mut buffer = ReadBuf::uninit(room);
                connection.receive(&mut buffer).map(|()| buffer.filled().len())
            }
        }
    }

    #[inline]
    pub fn send(&self, parts: &[IoSlice]) -> io::Result<usize> {
        match (&self.0, parts) {
            (Kind::Real(socket), [only, rest @ ..]) if rest.iter().all(|part| part.is_empty()) => {
                socket.get_ref().send(only)
            }
            (Kind::Real(socket), _) => socket.get_ref().send_vectored(parts),
            (Kind::Simulated(connection), _) => {
                connection.send(parts.iter().find(|part| !part.is_empty()).map_or(&[], |part| part))
            }
        }
    }

    /// Calls `read` once there is input. It gives its result, and whether it filled its buffer: a
    /// short read has emptied the socket, which saves the system call that would say so.
    #[inline]
    pub fn poll_receive<T>(
        &self,
        cx: &mut Context,
        mut read: impl FnMut() -> io::Result<(T, bool)>,
    ) -> Poll<io::Result<T>> {
        let socket = match &self.0 {
            Kind::Real(socket) => socket,
            Kind::Simulated(connection) => {
                return connection.poll_readable(cx).map(|()| read().map(|(result, _)| result));
            }
        };
        loop {
            let mut readiness = ready!(socket.poll_read_ready(cx))?;
            let Ok(outcome) = readiness.try_io(|_| read()) else { continue };
            if matches!(outcome, Ok((_, false))) {
                readiness.clear_ready();
            }
            return Poll::Ready(outcome.map(|(result, _)| result));
        }
    }

    #[inline]
    pub fn poll_readable(&self, cx: &mut Context) -> bool {
        match &self.0 {
            Kind::Real(socket) => socket.poll_read_ready(cx).is_ready(),
            Kind::Simulated(connection) => connection.poll_readable(cx).is_ready(),
        }
    }

    /// After a send that left bytes behind: ready if another is worth trying.
    pub fn poll_room(&self, cx: &mut Context) -> Poll<io::Result<()>> {
        match &self.0 {
            Kind::Real(socket) => socket.poll_write_ready(cx).map_ok(|mut was| was.clear_ready()),
            Kind::Simulated(connection) => connection.poll_writable(cx).map(Ok),
        }
    }
}

impl io::Read for &Socket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &self.0 {
            Kind::Real(socket) => socket.get_ref().read(buffer),
            Kind::Simulated(connection) => {
                let mut buffer = ReadBuf::new(buffer);
                connection.receive(&mut buffer).map(|()| buffer.filled().len())
            }
        }
    }
}

impl io::Write for &Socket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.send(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        self.send(parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.poll_receive(cx, || {
            // SAFETY: `receive` only writes to the room, and says how much of it it has written.
            let bytes = unsafe {
                let bytes = self.receive(buffer.unfilled_mut())?;
                buffer.assume_init(bytes);
                bytes
            };
            buffer.advance(bytes);
            Ok(((), bytes == 0 || buffer.remaining() == 0))
        })
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        loop {
            match self.send(&[IoSlice::new(bytes)]) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => ready!(self.poll_room(cx))?,
                outcome => return Poll::Ready(outcome),
            }
        }
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(match &self.0 {
            Kind::Real(socket) => socket.get_ref().shutdown(std::net::Shutdown::Write),
            Kind::Simulated(_) => Ok(()),
        })
    }
}

//! A connection whose reads and writes hold the thread, each for a limited time.

use std::future::poll_fn;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, TcpStream, ToSocketAddrs};
use std::task::{Context, Waker};
use std::time::Duration;

use tokio::io::ReadBuf;

use crate::machine::{Connection, simulated};
use crate::thread::wait_for;

pub struct BlockingSocket(Kind);

enum Kind {
    Real(TcpStream),
    Simulated(Box<dyn Connection>, Duration),
}

impl BlockingSocket {
    pub fn connect(host: &str, port: u16, timeout: Duration) -> io::Result<BlockingSocket> {
        if let Some(machine) = simulated() {
            let connection = wait_for(timeout, machine.connect(host, port));
            let connection = connection.ok_or(ErrorKind::TimedOut)??;
            return Ok(BlockingSocket(Kind::Simulated(connection, timeout)));
        }
        let mut outcome = Err(ErrorKind::AddrNotAvailable.into());
        for address in (host, port).to_socket_addrs()? {
            outcome = outcome.or_else(|_| TcpStream::connect_timeout(&address, timeout));
        }
        let stream = outcome?;
        stream.set_nodelay(true)?;
        let mut socket = BlockingSocket(Kind::Real(stream));
        socket.set_timeout(timeout).map(|()| socket)
    }

    /// A call that takes longer fails with `WouldBlock`.
    pub fn set_timeout(&mut self, timeout: Duration) -> io::Result<()> {
        match &mut self.0 {
            Kind::Real(stream) => {
                stream.set_read_timeout(Some(timeout))?;
                stream.set_write_timeout(Some(timeout))?;
            }
            Kind::Simulated(_, limit) => *limit = timeout,
        }
        Ok(())
    }

    /// Whether it is open, and has nothing to read.
    pub fn is_idle(&self) -> bool {
        match &self.0 {
            Kind::Real(stream) => {
                let peeked = stream.set_nonblocking(true).and_then(|()| stream.peek(&mut [0]));
                peeked.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
                    && stream.set_nonblocking(false).is_ok()
            }
            Kind::Simulated(connection, _) => {
                connection.poll_readable(&mut Context::from_waker(Waker::noop())).is_pending()
            }
        }
    }

    pub fn peer_ip(&self) -> io::Result<IpAddr> {
        match &self.0 {
            Kind::Real(stream) => Ok(stream.peer_addr()?.ip()),
            Kind::Simulated(connection, _) => Ok(connection.addresses().1.ip()),
        }
    }
}

impl Read for BlockingSocket {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.0 {
            Kind::Real(stream) => stream.read(buffer),
            Kind::Simulated(connection, timeout) => {
                wait_for(*timeout, poll_fn(|cx| connection.poll_readable(cx)));
                let mut buffer = ReadBuf::new(buffer);
                connection.receive(&mut buffer).map(|()| buffer.filled().len())
            }
        }
    }
}

impl Write for BlockingSocket {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.0 {
            Kind::Real(stream) => stream.write(bytes),
            Kind::Simulated(connection, timeout) => {
                wait_for(*timeout, poll_fn(|cx| connection.poll_writable(cx)));
                connection.send(bytes)
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! Loopback ports that no other test has, in this process or any other.

use std::hash::{BuildHasher, RandomState};
use std::net::{Ipv4Addr, TcpListener, UdpSocket};
use std::ops::Range;
use std::os::fd::AsRawFd;

/// With their bus ports, these lie below the range that kernels give to outgoing connections.
const CLIENT_PORTS: Range<u16> = 11_000..21_000;
const BUS_OFFSET: u16 = 10_000;

/// Consecutive TCP ports, each with the bus port 10000 above it, reserved until this is dropped.
#[derive(Debug)]
pub struct Ports {
    first: u16,
    /// The UDP ports of the same numbers are the locks. They hold while a server restarts, and
    /// the kernel frees them however the test ends.
    _locks: Vec<UdpSocket>,
}

impl Ports {
    pub fn reserve(count: u16) -> Ports {
        let span = CLIENT_PORTS.end - CLIENT_PORTS.start - count;
        // A random start keeps a port that was just freed, which peers may still dial, unused.
        let start = RandomState::new().hash_one(0) as u16 % span;
        let mut firsts = (0..span).map(|step| CLIENT_PORTS.start + (start + step) % span);
        let found = firsts.find_map(|first| {
            let locks = (first..first + count).map(lock).collect::<Option<_>>()?;
            Some(Ports { first, _locks: locks })
        });
        found.expect("find free ports on loopback")
    }

    pub fn first(&self) -> u16 {
        self.first
    }
}

fn lock(port: u16) -> Option<UdpSocket> {
    let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).ok()?;
    [port, port + BUS_OFFSET].into_iter().all(is_free).then_some(lock)
}

fn is_free(port: u16) -> bool {
    let Ok(listener) = TcpListener::bind((Ipv4Addr::LOCALHOST, port)) else { return false };
    // A child that another thread is just starting holds a copy of the socket until it execs, so
    // closing ours would not be enough to stop it listening.
    // SAFETY: the descriptor is open, and `shutdown` touches no memory.
    unsafe { libc::shutdown(listener.as_raw_fd(), libc::SHUT_RDWR) };
    true
}

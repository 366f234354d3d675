//! A client's TLS, for a server that drives its non-blocking sockets itself.

use std::io::{self, BufRead, ErrorKind, IoSlice, Read, Write};

use rustls::ServerConnection;

use crate::Tls;

const READ_SIZE: usize = 16 << 10;
/// The most that one call encrypts, so that a large reply does not hold up other clients.
const TURN: usize = 256 << 10;

pub struct Session {
    connection: ServerConnection,
    ended: bool,
}

/// What one read gave.
pub struct Input {
    /// Zero also during the handshake, or for a part of a record.
    pub bytes: usize,
    /// The socket may hold more.
    pub filled_buffer: bool,
}

impl Session {
    pub fn new(tls: &Tls) -> io::Result<Session> {
        let connection = ServerConnection::new(tls.contexts()?.for_clients.clone());
        Ok(Session { connection: connection.map_err(io::Error::other)?, ended: false })
    }

    pub fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Whether the client will send no more.
    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Whether records wait for room in the socket, or for a call of [`Session::send`].
    pub fn has_unsent(&self) -> bool {
        self.connection.wants_write()
    }

    /// Reads once, and adds all that can be decrypted to `out`. Nothing readable stays behind, so
    /// the socket's readiness is all that the caller needs to watch.
    pub fn receive(&mut self, mut socket: impl Read, out: &mut Vec<u8>) -> io::Result<Input> {
        let (mut records, before) = ([0; READ_SIZE], out.len());
        let length = socket.read(&mut records)?;
        let mut rest = &records[..length];
        self.ended |= length == 0;
        while !rest.is_empty() && !self.ended {
            self.connection.read_tls(&mut rest)?;
            let state = self.connection.process_new_packets().map_err(io::Error::other)?;
            self.ended = state.peer_has_closed();
            let mut reader = self.connection.reader();
            while let Ok(chunk @ [_, ..]) = reader.fill_buf() {
                out.extend_from_slice(chunk);
                let taken = chunk.len();
                reader.consume(taken);
            }
        }
        Ok(Input { bytes: out.len() - before, filled_buffer: length == READ_SIZE })
    }

    /// Returns how many of the bytes it took. It stops early during the handshake, after a turn's
    /// worth, or when the socket is full, and only the last leaves it with unsent records.
    pub fn send(&mut self, socket: impl Write, bytes: &[u8]) -> io::Result<usize> {
        self.send_parts(socket, &mut [IoSlice::new(bytes)])
    }

    /// The same for bytes that lie in several places.
    pub fn send_parts(
        &mut self,
        mut socket: impl Write,
        mut parts: &mut [IoSlice],
    ) -> io::Result<usize> {
        let size: usize = parts.iter().map(|part| part.len()).sum();
        let (limit, mut taken) = (if self.is_handshaking() { 0 } else { size.min(TURN) }, 0);
        while self.push(&mut socket)? && taken < limit {
            let more = self.connection.writer().write_vectored(parts)?;
            IoSlice::advance_slices(&mut parts, more);
            taken += more;
        }
        Ok(taken)
    }

    /// Says goodbye, or why the handshake failed, if the socket has room for that.
    pub fn close(&mut self, mut socket: impl Write) {
        if !self.is_handshaking() {
            self.connection.send_close_notify();
        }
        let _ = self.push(&mut socket);
    }

    /// Returns whether all records have gone.
    fn push(&mut self, socket: &mut impl Write) -> io::Result<bool> {
        while self.connection.wants_write() {
            match self.connection.write_tls(socket) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(true)
    }
}

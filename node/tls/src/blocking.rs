//! A connection to another node, with or without TLS, for a thread that may wait.

use std::io::{self, ErrorKind, Read, Write};

use rustls::ClientConnection;
use slotwise_host::net::BlockingSocket;

use crate::Tls;

/// The socket's timeouts hold for each step. Nothing that is written waits for a flush.
pub struct BlockingStream {
    socket: BlockingSocket,
    tls: Option<Box<ClientConnection>>,
}

impl BlockingStream {
    pub fn open(mut socket: BlockingSocket, tls: Option<&Tls>) -> io::Result<BlockingStream> {
        let Some(tls) = tls else { return Ok(BlockingStream { socket, tls: None }) };
        let (config, peer) = (tls.contexts()?.dialling.clone(), socket.peer_ip()?);
        let mut connection =
            ClientConnection::new(config, peer.into()).map_err(io::Error::other)?;
        while connection.is_handshaking() {
            connection.complete_io(&mut socket)?;
        }
        Ok(BlockingStream { socket, tls: Some(Box::new(connection)) })
    }

    pub fn socket(&mut self) -> &mut BlockingSocket {
        &mut self.socket
    }
}

impl Read for BlockingStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.socket.read(buffer) };
        while tls.wants_read() && tls.read_tls(&mut self.socket)? > 0 {
            tls.process_new_packets().map_err(io::Error::other)?;
        }
        match tls.reader().read(buffer) {
            // RESP shows by itself whether a reply was cut short.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(0),
            outcome => outcome,
        }
    }
}

impl Write for BlockingStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Some(tls) = &mut self.tls else { return self.socket.write(bytes) };
        let taken = tls.writer().write(bytes)?;
        while tls.wants_write() {
            match tls.write_tls(&mut self.socket) {
                // A caller that was told of an interruption would send the same bytes again.
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

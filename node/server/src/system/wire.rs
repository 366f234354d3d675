//! A client's socket and its two buffers.

use std::io::{self, ErrorKind, IoSlice};
use std::task::{Context, Poll};

use slotwise_host::net::Socket;
use slotwise_resp::{Reply, Requests};
use slotwise_tls::{Input, Session};

const KEPT_OUTPUT: usize = 64 * 1024;

pub struct Wire {
    socket: Socket,
    tls: Option<Box<Session>>,
    pub requests: Requests,
    pub reply: Reply,
    /// How much of `reply` has left.
    sent: usize,
}

pub struct Received {
    pub bytes: usize,
    pub ended: bool,
    pub filled_buffer: bool,
}

impl Received {
    /// Whether it is all that the client has to say for now.
    pub fn is_complete(&self) -> bool {
        !self.ended && !self.filled_buffer
    }
}

impl Wire {
    pub fn new(socket: Socket, tls: Option<Session>) -> Wire {
        Wire {
            socket,
            tls: tls.map(Box::new),
            requests: Requests::default(),
            reply: Reply::taking_loans(),
            sent: 0,
        }
    }

    /// Records that TLS still holds, which are few, count as one byte.
    pub fn unsent(&self) -> usize {
        let records = self.tls.as_ref().is_some_and(|tls| tls.has_unsent());
        self.reply.size() - self.sent + usize::from(records)
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    /// Reads once, without asking the event loop.
    pub fn receive(&mut self) -> io::Result<Received> {
        receive(&self.socket, &mut self.tls, &mut self.requests)
    }

    pub fn poll_receive(&mut self, cx: &mut Context) -> Poll<io::Result<Received>> {
        // TLS can end its input while the socket stays open and silent.
        if self.tls.as_ref().is_some_and(|tls| tls.has_ended()) {
            return Poll::Ready(Ok(Received { bytes: 0, ended: true, filled_buffer: false }));
        }
        self.socket.poll_receive(cx, || {
            let received = receive(&self.socket, &mut self.tls, &mut self.requests)?;
            let filled_buffer = received.filled_buffer;
            Ok((received, filled_buffer))
        })
    }

    /// Sends what the socket takes now, and returns how much that was.
    pub fn send(&mut self) -> io::Result<usize> {
        let (socket, parts) = (&self.socket, &mut self.reply.parts().map(IoSlice::new));
        let mut parts = &mut parts[..];
        IoSlice::advance_slices(&mut parts, self.sent);
        let sent = match &mut self.tls {
            None => send(socket, parts)?,
            Some(tls) => tls.send_parts(socket, parts)?,
        };
        self.sent += sent;
        if self.sent >= self.unsent() {
            self.sent -= self.reply.discard(self.sent);
        }
        Ok(sent)
    }

    /// Sends until all has gone, or arranges a wake-up for when more can go.
    pub fn flush(&mut self, cx: &mut Context) -> io::Result<usize> {
        let mut total = 0;
        while self.unsent() > 0 {
            total += self.send()?;
            if self.unsent() > 0 {
                if let Some(tls) = self.tls.as_ref().filter(|tls| !tls.has_unsent()) {
                    // The socket has room. Either our turn is up, or it is the client's to speak.
                    if !tls.is_handshaking() {
                        cx.waker().wake_by_ref();
                    }
                    break;
                }
                if self.socket.poll_room(cx)?.is_pending() {
                    break;
                }
            }
        }
        Ok(total)
    }

    pub fn poll_readable(&self, cx: &mut Context) -> bool {
        self.socket.poll_readable(cx)
    }

    /// Gives back the room that a large request or reply once needed.
    pub fn shrink(&mut self) {
        self.reply.bytes_mut().shrink_to(KEPT_OUTPUT);
        self.requests.shrink();
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        if let Some(tls) = &mut self.tls {
            tls.close(&self.socket);
        }
    }
}

fn receive(
    socket: &Socket,
    tls: &mut Option<Box<Session>>,
    requests: &mut Requests,
) -> io::Result<Received> {
    let buffer = requests.buffer_mut();
    if let Some(tls) = tls {
        let Input { bytes, filled_buffer } = tls.receive(socket, buffer)?;
        return Ok(Received { bytes, ended: tls.has_ended(), filled_buffer });
    }
    let room = buffer.spare_capacity_mut();
    let (bytes, room) = (socket.receive(room)?, room.len());
    // SAFETY: the socket has written that many bytes at the start of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + bytes) };
    Ok(Received { bytes, ended: bytes == 0, filled_buffer: bytes == room })
}

fn send(socket: &Socket, parts: &[IoSlice]) -> io::Result<usize> {
    match socket.send(parts) {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(0)
        }
        outcome => outcome,
    }
}

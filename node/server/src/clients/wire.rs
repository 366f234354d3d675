//! A client's socket and its two buffers.

use std::io::{self, ErrorKind, IoSlice};
use std::task::{Context, Poll, ready};

use slotwise_resp::{Reply, Requests};
use slotwise_tls::{Input, Session};
use socket2::Socket;
use tokio::io::unix::AsyncFd;

const KEPT_OUTPUT: usize = 64 * 1024;

pub struct Wire {
    socket: AsyncFd<Socket>,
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
    pub fn new(socket: Socket, tls: Option<Session>) -> io::Result<Wire> {
        Ok(Wire {
            socket: crate::system::watch(socket)?,
            tls: tls.map(Box::new),
            requests: Requests::default(),
            reply: Reply::taking_loans(),
            sent: 0,
        })
    }

    /// Records that TLS still holds, which are few, count as one byte.
    pub fn unsent(&self) -> usize {
        let records = self.tls.as_ref().is_some_and(|tls| tls.has_unsent());
        self.reply.size() - self.sent + usize::from(records)
    }

    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    pub fn discard_unsent(&mut self) {
        self.reply.truncate(0);
        self.sent = 0;
    }

    /// Reads once, without asking the event loop.
    pub fn receive(&mut self) -> io::Result<Received> {
        receive(self.socket.get_ref(), &mut self.tls, &mut self.requests)
    }

    pub fn poll_receive(&mut self, cx: &mut Context) -> Poll<io::Result<Received>> {
        // TLS can end its input while the socket stays open and silent.
        if self.tls.as_ref().is_some_and(|tls| tls.has_ended()) {
            return Poll::Ready(Ok(Received { bytes: 0, ended: true, filled_buffer: false }));
        }
        loop {
            let mut readiness = ready!(self.socket.poll_read_ready(cx))?;
            let Ok(received) = readiness
                .try_io(|socket| receive(socket.get_ref(), &mut self.tls, &mut self.requests))
            else {
                continue;
            };
            // A short read has emptied the socket, which saves the system call that would say so.
            if received.as_ref().is_ok_and(|received| !received.filled_buffer) {
                readiness.clear_ready();
            }
            return Poll::Ready(received);
        }
    }

    /// Sends what the socket takes now, and returns how much that was.
    pub fn send(&mut self) -> io::Result<usize> {
        let (socket, parts) = (self.socket.get_ref(), &mut self.reply.parts().map(IoSlice::new));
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
                let Poll::Ready(readiness) = self.socket.poll_write_ready(cx) else { break };
                readiness?.clear_ready();
            }
        }
        Ok(total)
    }

    pub fn poll_readable(&self, cx: &mut Context) -> bool {
        self.socket.poll_read_ready(cx).is_ready()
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
            tls.close(self.socket.get_ref());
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
    let (bytes, room) = (socket.recv(room)?, room.len());
    // SAFETY: the kernel has written that many bytes at the start of the spare capacity.
    unsafe { buffer.set_len(buffer.len() + bytes) };
    Ok(Received { bytes, ended: bytes == 0, filled_buffer: bytes == room })
}

fn send(socket: &Socket, parts: &[IoSlice]) -> io::Result<usize> {
    let outcome = match parts {
        [only, rest @ ..] if rest.iter().all(|part| part.is_empty()) => socket.send(only),
        _ => socket.send_vectored(parts),
    };
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {
            Ok(0)
        }
        outcome => outcome,
    }
}

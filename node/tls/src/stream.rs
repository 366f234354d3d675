//! A connection between nodes, with or without TLS, for tasks.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use slotwise_host::net::Socket;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use crate::Tls;

/// What is written may wait inside until it is flushed.
pub enum Stream {
    Plain(Socket),
    Encrypted(Box<TlsStream<Socket>>),
}

impl Stream {
    /// Takes the side that has dialled.
    pub async fn open(socket: Socket, tls: Option<&Tls>) -> io::Result<Stream> {
        let Some(tls) = tls else { return Ok(Stream::Plain(socket)) };
        let connector = TlsConnector::from(tls.contexts()?.dialling.clone());
        let stream = connector.connect(socket.ips()?.1.into(), socket).await?;
        Ok(Stream::Encrypted(Box::new(stream.into())))
    }

    /// Takes the side that was dialled. With TLS, the peer must show a certificate.
    pub async fn answer(socket: Socket, tls: Option<&Tls>) -> io::Result<Stream> {
        let Some(tls) = tls else { return Ok(Stream::Plain(socket)) };
        let acceptor = TlsAcceptor::from(tls.contexts()?.for_bus.clone());
        Ok(Stream::Encrypted(Box::new(acceptor.accept(socket).await?.into())))
    }

    pub fn socket(&self) -> &Socket {
        match self {
            Stream::Plain(socket) => socket,
            Stream::Encrypted(stream) => stream.get_ref().0,
        }
    }

    fn writer(self: Pin<&mut Self>) -> Pin<&mut (dyn AsyncWrite + Unpin)> {
        match self.get_mut() {
            Stream::Plain(socket) => Pin::new(socket),
            Stream::Encrypted(stream) => Pin::new(stream),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Stream::Plain(socket) => Pin::new(socket).poll_read(cx, buffer),
            Stream::Encrypted(stream) => Pin::new(stream).poll_read(cx, buffer),
        }
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.writer().poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.writer().poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context) -> Poll<io::Result<()>> {
        self.writer().poll_shutdown(cx)
    }
}

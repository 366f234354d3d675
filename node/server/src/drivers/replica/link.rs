//! A replica's socket to its primary.

use std::io::{self, ErrorKind};
use std::time::Duration;

use slotwise_host::time;
use slotwise_resp::{Requests, encode_command};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};

const READ_SIZE: usize = 128 * 1024;

/// A connection to the primary, on which nothing waits for longer than `repl-timeout`.
pub struct Link {
    pub stream: BufReader<slotwise_tls::Stream>,
    timeout: Duration,
}

pub async fn within<T>(
    timeout: Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    time::timeout(timeout, work).await.ok_or_else(silent)?
}

impl Link {
    pub fn new(stream: slotwise_tls::Stream, timeout: Duration) -> Link {
        Link { stream: BufReader::new(stream), timeout }
    }

    /// Waits for as long as it takes, and loses nothing if it is cancelled.
    pub async fn read_into(&mut self, requests: &mut Requests) -> io::Result<usize> {
        requests.buffer_mut().reserve(READ_SIZE);
        let bytes = self.stream.read_buf(requests.buffer_mut()).await?;
        if bytes == 0 { Err(closed()) } else { Ok(bytes) }
    }

    pub async fn send(&mut self, command: &[impl AsRef<[u8]>]) -> io::Result<()> {
        let mut bytes = Vec::new();
        encode_command(&mut bytes, command);
        self.write(&bytes).await
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        within(self.timeout, self.stream.write_all(bytes)).await?;
        within(self.timeout, self.stream.flush()).await
    }

    /// The next line that is not just a sign of life.
    pub async fn line(&mut self) -> io::Result<String> {
        loop {
            let mut line = String::new();
            if within(self.timeout, (&mut self.stream).take(4096).read_line(&mut line)).await? == 0
            {
                return Err(closed());
            }
            if !line.trim().is_empty() {
                return Ok(line.trim().into());
            }
        }
    }

    /// At least one byte, and at most `limit`.
    pub async fn bytes(&mut self, limit: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(READ_SIZE.min(limit as usize));
        if within(self.timeout, (&mut self.stream).take(limit).read_buf(&mut bytes)).await? == 0 {
            Err(closed())
        } else {
            Ok(bytes)
        }
    }

    pub async fn exactly(&mut self, length: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length];
        within(self.timeout, self.stream.read_exact(&mut bytes)).await.map(|_| bytes)
    }

    pub async fn call(&mut self, command: &[&str]) -> io::Result<String> {
        self.send(command).await?;
        self.line().await
    }
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the primary has closed the connection")
}

pub fn silent() -> io::Error {
    io::Error::new(ErrorKind::TimedOut, "the primary is silent")
}

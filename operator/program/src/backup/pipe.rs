//! Joins the network to the RDB reader and writer, which block and so run on threads of their own.

use std::future::pending;
use std::io::{self, BufRead, Cursor, Read, Write};
use std::pin::pin;

use anyhow::Result;
use futures_util::{Stream, StreamExt};
use tokio::sync::mpsc;

const LARGEST_WRITE: usize = 1 << 20;

/// Runs `work` on the input, which is read no faster than that takes it.
pub async fn process<T: Send + 'static>(
    input: impl Stream<Item = io::Result<Vec<u8>>>,
    work: impl FnOnce(Incoming) -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, pieces) = mpsc::channel(1);
    let thread =
        tokio::task::spawn_blocking(|| work(Incoming { pieces, current: Cursor::default() }));
    let feed = async move {
        let mut input = pin!(input);
        while let Some(piece) = input.next().await
            && sender.send(piece).await.is_ok()
        {}
        drop(sender);
        pending().await
    };
    tokio::select! {
        outcome = thread => outcome?,
        never = feed => never,
    }
}

pub struct Incoming {
    pieces: mpsc::Receiver<io::Result<Vec<u8>>>,
    current: Cursor<Vec<u8>>,
}

impl BufRead for Incoming {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.current.fill_buf()?.is_empty() {
            let Some(piece) = self.pieces.blocking_recv() else { break };
            self.current = Cursor::new(piece?);
        }
        self.current.fill_buf()
    }

    fn consume(&mut self, amount: usize) {
        self.current.consume(amount);
    }
}

impl Read for Incoming {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

pub struct Outgoing(pub mpsc::Sender<Vec<u8>>);

impl Write for Outgoing {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(LARGEST_WRITE)];
        self.0.blocking_send(piece.to_vec()).or(Err(io::ErrorKind::BrokenPipe))?;
        Ok(piece.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

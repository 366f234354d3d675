//! A story's connection to a node.

use std::io::{self, ErrorKind};
use std::time::Duration;

use slotwise_host::net::Socket;
use slotwise_host::time::{sleep, timeout};
use slotwise_resp::{Value, encode_command};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{Host, PORT};

const USUAL_PATIENCE: Duration = Duration::from_secs(60);

/// After an error it must not be used again, as the reply may still arrive.
pub struct Client {
    pub host: Host,
    socket: Socket,
    input: Vec<u8>,
    /// How long it waits for each reply.
    pub patience: Duration,
}

impl Client {
    pub async fn connect(host: Host, patience: Duration) -> io::Result<Client> {
        let socket = timeout(patience, Socket::connect(&host.ip().to_string(), PORT, None)).await;
        Ok(Client {
            host,
            socket: socket.ok_or(ErrorKind::TimedOut)??,
            input: Vec::new(),
            patience,
        })
    }

    /// Waits until the node has loaded its data.
    pub async fn when_ready(host: Host) -> Client {
        let attempts = async {
            loop {
                if let Ok(mut client) = Client::connect(host, USUAL_PATIENCE).await
                    && client.ask(&["PING"]).await.is_ok_and(|pong| pong.as_str() == Some("PONG"))
                {
                    return client;
                }
                sleep(Duration::from_millis(5)).await;
            }
        };
        timeout(USUAL_PATIENCE, attempts).await.unwrap_or_else(|| panic!("{host:?} is not ready"))
    }

    pub async fn send<W: AsRef<[u8]>>(&mut self, commands: &[impl AsRef<[W]>]) -> io::Result<()> {
        let mut bytes = Vec::new();
        commands.iter().for_each(|words| encode_command(&mut bytes, words.as_ref()));
        timeout(self.patience, self.socket.write_all(&bytes)).await.ok_or(ErrorKind::TimedOut)?
    }

    pub async fn reply(&mut self) -> io::Result<Value> {
        loop {
            if let Some((reply, length)) = Value::parse(&self.input).expect("the node speaks RESP")
            {
                self.input.drain(..length);
                return Ok(reply);
            }
            self.input.reserve(4096);
            let read = timeout(self.patience, self.socket.read_buf(&mut self.input)).await;
            if read.ok_or(ErrorKind::TimedOut)?? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
    }

    pub async fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> io::Result<Value> {
        self.send(&[words]).await?;
        self.reply().await
    }

    /// Panics unless the command succeeds.
    pub async fn must(&mut self, words: &[&str]) -> Value {
        match self.ask(words).await {
            Ok(Value::Error(error)) => panic!("{:?} answered {words:?} with {error}", self.host),
            outcome => outcome.unwrap_or_else(|error| panic!("{words:?}: {error}")),
        }
    }
}

//! A connection to one node, over RESP and perhaps TLS, with a deadline on each call.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use rustls::ClientConfig;
use slotwise_resp::{Value, encode_command};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

const DEADLINE: Duration = Duration::from_secs(3);
const LONGEST_REPLY: usize = 16 << 20;

/// What it takes to be let in by a cluster's members.
#[derive(Clone, Default)]
pub struct Access {
    /// They are tried in order. A member with an earlier image has only the default user.
    pub logins: Vec<Login>,
    pub tls: Option<Arc<ClientConfig>>,
}

#[derive(Clone)]
pub struct Login {
    pub user: &'static str,
    pub password: Vec<u8>,
}

impl Login {
    pub const OPERATOR: &str = "slotwise-operator";
}

/// The password as a node reads it from its file, without the line ending that editors add.
pub fn trim_password(mut content: Vec<u8>) -> Vec<u8> {
    while content.pop_if(|last| matches!(last, b'\r' | b'\n')).is_some() {}
    content
}

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

pub struct Connection {
    pub stream: Box<dyn Stream>,
    /// The one that was accepted.
    pub login: Option<Login>,
    buffer: Vec<u8>,
}

impl Connection {
    pub async fn open(address: SocketAddr, access: &Access) -> Result<Connection> {
        let connect = async {
            let stream = TcpStream::connect(address).await?;
            anyhow::Ok(match access.tls.clone().map(TlsConnector::from) {
                Some(tls) => Box::new(tls.connect(address.ip().into(), stream).await?),
                None => Box::new(stream) as Box<dyn Stream>,
            })
        };
        let stream = timeout(DEADLINE, connect).await.context("connecting timed out")??;
        let mut connection = Connection { stream, login: None, buffer: Vec::new() };
        let mut outcome = Ok(());
        for login in &access.logins {
            match connection.ask(&[b"AUTH", login.user.as_bytes(), &login.password]).await? {
                Value::Error(error) => outcome = Err(anyhow!("{error}")),
                _ => return Ok(Connection { login: Some(login.clone()), ..connection }),
            }
        }
        outcome.map(|()| connection)
    }

    /// With room for it, a long reply is parsed a few times and not after every packet.
    pub fn expect_long_reply(&mut self) {
        self.buffer.reserve(2 << 20);
    }

    pub async fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<String> {
        let reply = self.demand(words).await?;
        Ok(String::from_utf8_lossy(reply.as_bytes().context("the reply is not text")?).into())
    }

    pub async fn demand(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Value> {
        match self.ask(words).await? {
            Value::Error(error) => bail!("{error}"),
            reply => Ok(reply),
        }
    }

    /// After an error the connection must not be used again, as the reply may still arrive.
    pub async fn ask(&mut self, words: &[impl AsRef<[u8]>]) -> Result<Value> {
        let mut request = Vec::new();
        encode_command(&mut request, words);
        timeout(DEADLINE, self.exchange(&request))
            .await
            .map_err(|_| anyhow!("the call timed out"))?
    }

    async fn exchange(&mut self, request: &[u8]) -> Result<Value> {
        self.stream.write_all(request).await?;
        self.stream.flush().await?;
        self.buffer.clear();
        loop {
            ensure!(self.stream.read_buf(&mut self.buffer).await? > 0, "it closed the connection");
            ensure!(self.buffer.len() <= LONGEST_REPLY, "the reply is too long");
            if let Some((reply, _)) = Value::parse(&self.buffer)? {
                return Ok(reply);
            }
        }
    }
}

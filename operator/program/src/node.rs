//! A connection to one node, over RESP, with a deadline on each call.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use slotwise_planner::{Command, Report, View};
use slotwise_resp::{Value, encode_command};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::timeout;

const DEADLINE: Duration = Duration::from_secs(3);
const LONGEST_REPLY: usize = 16 << 20;

/// Where a member should be, and how to tell that it is the one that answers there. An address
/// alone proves nothing: it may have passed to another member, or to another cluster.
pub struct Target {
    pub address: SocketAddr,
    pub identity: String,
    /// Empty if members announce none.
    pub hostname: String,
    pub password: Option<Vec<u8>>,
}

/// Commands go over the connection that gave the report, so they cannot reach another node.
pub struct Node {
    stream: TcpStream,
    buffer: Vec<u8>,
}

impl Node {
    pub async fn observe(target: &Target) -> Result<(Node, Report)> {
        let stream = timeout(DEADLINE, TcpStream::connect(target.address)).await;
        let stream = stream.context("connecting timed out")??;
        let mut node = Node { stream, buffer: Vec::new() };
        if let Some(password) = &target.password {
            node.call(&[b"AUTH", &password[..]]).await?;
        }

        let info = node.call(&["INFO"]).await?;
        ensure!(field(&info, "loading") != "1", "it is loading its data");
        let cluster = node.call(&["CLUSTER", "INFO"]).await?;
        ensure!(
            field(&cluster, "cluster_identity") == target.identity,
            "a node of another cluster has its address"
        );
        let view: View = node.call(&["CLUSTER", "NODES"]).await?.parse()?;
        ensure!(view.myself().hostname == target.hostname, "another member has its address");
        let is_replica = field(&info, "role") == "slave";
        ensure!(is_replica == view.myself().primary.is_some(), "it is changing its role");

        // A count that is missing must not pass for zero, which would allow the data to be replaced.
        let number = |text: &str| text.parse().context("its reply to INFO is malformed");
        let keys = field(&info, "db0").split(',').find_map(|part| part.strip_prefix("keys="));
        ensure!(info.contains("# Keyspace"), "its reply to INFO is malformed");
        let report = Report {
            address: target.address,
            view,
            is_serving: field(&cluster, "cluster_state") == "ok",
            is_synced: field(&info, "master_link_status") == "up",
            offset: number(field(
                &info,
                if is_replica { "slave_repl_offset" } else { "master_repl_offset" },
            ))?,
            keys: keys.map_or(Ok(0), number)?,
        };
        Ok((node, report))
    }

    pub async fn tell(&mut self, command: &Command) -> Result<()> {
        let words = command.words();
        self.call(&words).await.map(drop).with_context(|| words[..2].join(" "))
    }

    /// After an error the connection must not be used again, as the reply may still arrive.
    async fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Result<String> {
        let mut request = Vec::new();
        encode_command(&mut request, words);
        match timeout(DEADLINE, self.exchange(&request))
            .await
            .map_err(|_| anyhow!("the call timed out"))??
        {
            Value::Error(error) => bail!("{error}"),
            reply => {
                Ok(String::from_utf8_lossy(reply.as_bytes().context("the reply is not text")?)
                    .into())
            }
        }
    }

    async fn exchange(&mut self, request: &[u8]) -> Result<Value> {
        self.stream.write_all(request).await?;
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

/// A field of an INFO reply; empty if it is not there.
fn field<'a>(info: &'a str, name: &str) -> &'a str {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default()
}

/// 128 random bits in hexadecimal, for a password or an identity.
pub fn random_token() -> Result<String> {
    let mut random = [0; 16];
    getrandom::fill(&mut random).map_err(|error| anyhow!("no random numbers: {error}"))?;
    Ok(format!("{:032x}", u128::from_be_bytes(random)))
}

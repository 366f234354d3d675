//! Loads one shard, and makes sure at the end that it has kept all that it was sent.
//!
//! A failover may lose writes that were acknowledged. So one connection carries everything, no
//! redirection is followed, and any change of owner fails the restore, which can then be repeated.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use slotwise_resp::{Value, encode_command};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::members::{Members, Shard, name, view};
use super::refuse;
use super::requests::Batch;
use crate::connection::Connection;
use slotwise_planner::answers::field;

/// For one batch, which may hold a very large value, and for the replicas to catch up.
const PATIENCE: Duration = Duration::from_secs(120);

pub struct Load {
    shard: Shard,
    node: Connection,
    before: Losses,
}

/// What changes when a primary may have lost keys.
#[derive(Default)]
struct Losses {
    evicted_keys: String,
    config_epoch: u64,
}

impl Load {
    pub async fn begin(members: &Members, shard: Shard) -> Result<Load> {
        let who = name(&shard.primary);
        let node = members.connect(&shard.primary).await.context(who.clone())?;
        let mut load = Load { shard, node, before: Losses::default() };
        load.before = load.inspect().await.context(who)?;
        Ok(load)
    }

    pub async fn send(&mut self, batch: Batch) -> Result<()> {
        let replies = self.exchange(&batch.requests, batch.keys.len()).await;
        let who = name(&self.shard.primary);
        for (reply, key) in replies.context(who.clone())?.iter().zip(&batch.keys) {
            let Value::Error(error) = reply else { continue };
            let what = key.as_ref().map_or("a function library".into(), |key| {
                format!("the key '{:.200}'", key.escape_ascii().to_string())
            });
            let complaint = format!("{who} refused {what}: {error}");
            if error.starts_with("OOM") {
                return refuse(complaint);
            }
            bail!(complaint);
        }
        Ok(())
    }

    pub async fn finish(mut self) -> Result<()> {
        let who = name(&self.shard.primary);
        self.wait_for_replicas().await.context(who.clone())?;
        let after = self.inspect().await.context(who.clone())?;
        ensure!(after.config_epoch == self.before.config_epoch, "{who}: its slots changed hands");
        if after.evicted_keys != self.before.evicted_keys {
            return refuse(format!("{who} evicted keys, because they do not fit in maxmemory"));
        }
        Ok(())
    }

    async fn wait_for_replicas(&mut self) -> Result<()> {
        let (count, mut request) = (self.shard.replicas.len(), Vec::new());
        let limit = (PATIENCE / 2).as_millis().to_string();
        encode_command(&mut request, &["WAIT", &count.to_string(), &limit]);
        match &self.exchange(&request, 1).await?[..] {
            [Value::Error(error)] => bail!("WAIT: {error}"),
            [Value::Int(copies)] if *copies >= count as i64 => Ok(()),
            _ => bail!("its replicas have not caught up"),
        }
    }

    async fn inspect(&mut self) -> Result<Losses> {
        let view = view(&mut self.node).await?;
        ensure!(
            view.myself().slots() == self.shard.primary.slots() && view.open_slots().count() == 0,
            "its slots are changing hands"
        );
        let stats = self.node.call(&["INFO", "stats"]).await?;
        let evicted_keys = field(&stats, "evicted_keys").into();
        Ok(Losses { evicted_keys, config_epoch: view.myself().config_epoch })
    }

    async fn exchange(&mut self, requests: &[u8], count: usize) -> Result<Vec<Value>> {
        let stream = &mut self.node.stream;
        let exchange = async {
            stream.write_all(requests).await?;
            stream.flush().await?;
            let (mut replies, mut buffer, mut taken) = (Vec::new(), Vec::with_capacity(4096), 0);
            while replies.len() < count {
                match Value::parse(&buffer[taken..])? {
                    Some((reply, length)) => {
                        replies.push(reply);
                        taken += length;
                    }
                    None => {
                        ensure!(stream.read_buf(&mut buffer).await? > 0, "it closed the connection")
                    }
                }
            }
            Ok(replies)
        };
        timeout(PATIENCE, exchange).await.ok().context("it does not answer")?
    }
}

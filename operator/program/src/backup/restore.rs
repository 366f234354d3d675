//! Restores files into a cluster: reads them once to check them, and again to load them.

use std::process::ExitCode;

use anyhow::Result;
use futures_util::future::try_join_all;
use tokio::sync::mpsc;

use super::load::Load;
use super::requests::{Batch, Batcher};
use super::{Ends, source};

pub async fn run(ends: Ends) -> ExitCode {
    ends.report(restore(&ends).await)
}

async fn restore(ends: &Ends) -> Result<String> {
    let (url, members) = ends.open()?;
    // A wrong address or password fails here, and not after the long check.
    members.check_access().await?;
    let files = source::files(&url).await?;
    // A checksum comes at the end, and by then damaged keys would have been served.
    for file in &files {
        file.read(|_| Ok(())).await?;
        println!("checked {}", file.url());
    }

    let shards = members.shards().await?;
    let slots: Vec<_> = shards.iter().map(|shard| shard.primary.slots()).collect();
    let loads = shards.into_iter().map(|shard| Load::begin(&members, shard));
    let (mut loads, mut keys) = (try_join_all(loads).await?, 0);
    for file in &files {
        let (sender, batches) = mpsc::channel(2);
        let mut batcher = Batcher::new(&slots, sender);
        let reading = file.read(move |item| batcher.take(item));
        keys += tokio::try_join!(reading, deliver(batches, &mut loads))?.0;
        println!("loaded {}", file.url());
    }
    try_join_all(loads.into_iter().map(Load::finish)).await?;
    Ok(format!("restored {keys} keys from {} files", files.len()))
}

async fn deliver(mut batches: mpsc::Receiver<Vec<Batch>>, loads: &mut [Load]) -> Result<()> {
    while let Some(batches) = batches.recv().await {
        try_join_all(loads.iter_mut().zip(batches).map(|(load, batch)| load.send(batch))).await?;
    }
    Ok(())
}

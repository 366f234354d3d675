//! Opens a snapshot of one shard, and works out for which slots it can vouch.
//!
//! A snapshot may hold keys that are on their way in, and lack those that have just left. It is
//! whole for the slots that the primary owned from before it began until after.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use futures_util::{Stream, stream};
use slotwise_planner::{NodeId, Peer, View};
use slotwise_resp::encode_command;
use slotwise_slot::SlotSet;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::{sleep, timeout};

use super::members::{Members, Shard, name, view};
use crate::connection::{self, Connection};
use slotwise_planner::answers::field;

/// A node sends newlines while a snapshot has to wait, so silence means trouble.
const LONGEST_SILENCE: Duration = Duration::from_secs(60);
const CATCHING_UP: Duration = Duration::from_secs(5);
const PIECE: usize = 256 << 10;

type Link = BufReader<Box<dyn connection::Stream>>;

pub struct Snapshot {
    pub slots: SlotSet,
    pub node: NodeId,
    link: Link,
}

/// A point in a primary's history.
struct Position {
    history: String,
    offset: u64,
}

impl Position {
    async fn of(node: &mut Connection) -> Result<Position> {
        let info = node.call(&["INFO", "replication"]).await?;
        let offset = field(&info, "master_repl_offset").parse().context("INFO has no offset")?;
        Ok(Position { history: field(&info, "master_replid").into(), offset })
    }

    fn includes(&self, other: &Position) -> bool {
        self.history == other.history && self.offset >= other.offset
    }
}

impl Snapshot {
    /// Reads from the first of the shard's replicas that keeps up, or else from its primary.
    pub async fn open(members: &Members, shard: &Shard) -> Result<Snapshot> {
        let mut primary = members.connect(&shard.primary).await?;
        let before = view(&mut primary).await?;
        let position = Position::of(&mut primary).await?;

        let mut source = None;
        for replica in &shard.replicas {
            match begin_on_replica(members, replica, &position).await {
                Ok(link) => {
                    source = Some((replica, link));
                    break;
                }
                Err(error) => eprintln!("passing over {}: {error:#}", name(replica)),
            }
        }
        let (peer, link) = match source {
            Some(source) => source,
            None => (&shard.primary, begin(members.connect(&shard.primary).await?).await?.0),
        };

        let after = view(&mut primary).await?;
        // A slot that has left and come back shows only in the epoch.
        ensure!(
            before.myself().config_epoch == after.myself().config_epoch,
            "it took over slots just as the snapshot began"
        );
        let slots = settled_slots(&before).intersection(&settled_slots(&after));
        Ok(Snapshot { slots, node: peer.id.clone(), link })
    }

    /// The RDB data, and whatever follows its end.
    pub fn into_bytes(self) -> impl Stream<Item = io::Result<Vec<u8>>> {
        stream::try_unfold(self.link, |mut link| async move {
            let mut piece = Vec::with_capacity(PIECE);
            let length = timeout(LONGEST_SILENCE, link.read_buf(&mut piece)).await??;
            Ok((length > 0).then_some((piece, link)))
        })
    }
}

/// A slot that is moving key by key is whole on neither side.
fn settled_slots(view: &View) -> SlotSet {
    view.myself().slots().difference(&view.open_slots().collect())
}

async fn begin_on_replica(members: &Members, replica: &Peer, needed: &Position) -> Result<Link> {
    let mut node = members.connect(replica).await?;
    let catch_up = async {
        while !Position::of(&mut node).await?.includes(needed) {
            sleep(Duration::from_millis(10)).await;
        }
        anyhow::Ok(())
    };
    timeout(CATCHING_UP, catch_up).await.ok().context("it is behind its primary")??;
    let (link, position) = begin(node).await?;
    ensure!(position.includes(needed), "it has changed its primary");
    Ok(link)
}

/// Returns once the snapshot's moment has passed, with the link at its first byte.
async fn begin(mut node: Connection) -> Result<(Link, Position)> {
    node.demand(&["REPLCONF", "rdb-only", "1", "capa", "eof"]).await.context("REPLCONF")?;
    let (mut link, mut request) = (BufReader::new(node.stream), Vec::new());
    encode_command(&mut request, &["PSYNC", "?", "-1"]);
    link.write_all(&request).await?;
    link.flush().await?;
    let answer = line(&mut link).await?;
    let ["+FULLRESYNC", history, offset] = answer.split(' ').collect::<Vec<_>>()[..] else {
        bail!("PSYNC: {}", answer.trim_start_matches('-'));
    };
    let position = Position { history: history.into(), offset: offset.parse()? };
    // The RDB format marks its own end, so the length or mark that is announced here is not needed.
    ensure!(line(&mut link).await?.starts_with('$'), "it sent no snapshot");
    Ok((link, position))
}

async fn line(link: &mut Link) -> Result<String> {
    let mut line = String::new();
    while line.trim().is_empty() {
        line.clear();
        let length = timeout(LONGEST_SILENCE, link.take(1024).read_line(&mut line)).await;
        ensure!(length.context("it is silent")?? > 0, "it closed the connection");
    }
    Ok(line.trim().into())
}

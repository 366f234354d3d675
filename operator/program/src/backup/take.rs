//! Takes a backup: copies shards, round after round, until every slot is in one file.

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use futures_util::{StreamExt, stream};
use object_store::WriteMultipart;
use slotwise_rdb::{self as rdb, Reader, Record, Version, Writer};
use slotwise_slot::{Slot, SlotSet};
use tokio::sync::mpsc;

use super::manifest::{self, FORMAT_VERSION, MANIFEST, Manifest, Part, START, Start};
use super::members::{Members, Shard, name};
use super::pipe::{self, Incoming, Outgoing};
use super::snapshot::Snapshot;
use super::store::Folder;
use super::{ACTIVE_TIMES, Ends, PART_OF_BACKUP, describe, refuse, retention};
use crate::checksum::Checksum;
use crate::token::random_token;

const SHARDS_AT_ONCE: usize = 4;
const REQUESTS_AT_ONCE: usize = 2;
/// The pause doubles with each round that gains no slot. Together they outlast a failover.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MOST_FRUITLESS_ROUNDS: u32 = 9;
/// After this many, the fault may lie with a replica, and primaries are read instead.
const ROUNDS_ON_REPLICAS: u32 = 3;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    ends: Ends,
    /// Names the backup. A folder that already holds the whole backup of this id counts as success
    #[arg(long)]
    id: Option<String>,
    /// Marks the backup as one of this schedule's
    #[arg(long, value_name = "NAME")]
    schedule: Option<String>,
    /// Afterwards delete all but this many of the schedule's backups in the folders beside it
    #[arg(long, value_name = "COUNT", requires = "schedule", value_parser = clap::value_parser!(u32).range(1..))]
    keep: Option<u32>,
}

pub async fn run(options: Options) -> ExitCode {
    options.ends.report(back_up(&options).await)
}

async fn back_up(options: &Options) -> Result<String> {
    let (folder, members) = options.ends.open()?;
    let manifest = match Manifest::read(&folder).await? {
        Some(manifest) if Some(&manifest.id) == options.id.as_ref() => manifest,
        Some(_) => return refuse(format!("{folder} already holds a backup; name another folder")),
        None => write(options, &folder, &members).await?,
    };
    let mut summary = manifest.summary();
    if let Some((schedule, keep)) = options.schedule.as_ref().zip(options.keep)
        && let Err(error) = retention::apply(&folder, &manifest, schedule, keep as usize).await
    {
        // The backup is sound, and the next one will catch up.
        summary += &format!("; older backups were not deleted: {}", describe(&error));
    }
    Ok(summary)
}

async fn write(options: &Options, folder: &Folder, members: &Members) -> Result<Manifest> {
    // A wrong address or password fails here, without a trace in the storage.
    members.check_access().await?;
    let listing = folder.list().await?;
    if listing.size_of(START).is_none() && !(listing.files.is_empty() && listing.folders.is_empty())
    {
        return refuse(format!("{folder} holds other files; name an empty folder"));
    }
    let start = Start { started_at: manifest::now(), schedule: options.schedule.clone() };
    folder.write(START, &start).await?;
    for (leftover, _) in listing.files.iter().filter(|(name, _)| Part::is_name(name)) {
        folder.delete(leftover).await?;
    }

    let manifest = Manifest {
        format_version: FORMAT_VERSION,
        id: options.id.clone().map_or_else(random_token, Ok)?,
        started_at: start.started_at,
        files: copy_all(folder, members).await?,
        finished_at: manifest::now(),
    };
    manifest.check(folder, &folder.list().await?)?;
    folder.write(MANIFEST, &manifest).await?;
    Ok(manifest)
}

async fn copy_all(folder: &Folder, members: &Members) -> Result<Vec<Part>> {
    let (mut parts, mut left, mut fruitless) = (Vec::new(), SlotSet::full(), 0);
    while !left.is_empty() {
        let (before, mut trouble) = (parts.len(), None);
        for outcome in round(folder, members, &left, fruitless < ROUNDS_ON_REPLICAS).await {
            match outcome {
                Ok((part, slots)) => {
                    left = left.difference(&slots);
                    parts.push(part);
                }
                Err(error) => eprintln!("{}", describe(trouble.insert(error))),
            }
        }
        fruitless = if parts.len() > before { 0 } else { fruitless + 1 };
        if fruitless == MOST_FRUITLESS_ROUNDS {
            let trouble = trouble.unwrap_or_else(|| anyhow!("no node owns them"));
            return Err(trouble.context(format!("cannot back up the slots {left}")));
        }
        if fruitless > 0 {
            tokio::time::sleep(FIRST_PAUSE * (1 << fruitless)).await;
        }
    }
    parts.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(parts)
}

/// One member's view deals out the slots, so no two shards are asked for the same.
async fn round(
    folder: &Folder,
    members: &Members,
    left: &SlotSet,
    uses_replicas: bool,
) -> Vec<Result<(Part, SlotSet)>> {
    let shards = match members.shards().await {
        Ok(shards) => shards,
        Err(error) => return vec![Err(error)],
    };
    let copies = shards.into_iter().filter_map(|mut shard| {
        shard.replicas.retain(|_| uses_replicas);
        let wanted = shard.primary.slots().intersection(left);
        (!wanted.is_empty()).then_some(async move {
            let outcome = copy(folder, members, &shard, wanted).await;
            outcome.with_context(|| format!("the shard of {}", name(&shard.primary)))
        })
    });
    stream::iter(copies).buffer_unordered(SHARDS_AT_ONCE).collect().await
}

async fn copy(
    folder: &Folder,
    members: &Members,
    shard: &Shard,
    wanted: SlotSet,
) -> Result<(Part, SlotSet)> {
    let snapshot = Snapshot::open(members, shard).await?;
    let (slots, node) = (wanted.intersection(&snapshot.slots), snapshot.node.to_string());
    let first = slots.iter().next().with_context(|| format!("the slots {wanted} are moving"))?;
    let name = Part::name(first.number(), &random_token()?[..8]);

    let mut upload = folder.upload(&name).await?;
    let ((sender, pieces), kept) = (mpsc::channel(4), slots.clone());
    let outcome = tokio::try_join!(
        pipe::process(snapshot.into_bytes(), move |input| sift(input, &kept, Outgoing(sender))),
        send(pieces, &mut upload),
    );
    let (keys, (bytes, sha256)) = match outcome {
        Ok(counts) => counts,
        Err(error) => {
            // It only frees the pieces, which are no file in any case.
            let _ = upload.abort().await;
            return Err(error);
        }
    };
    upload.finish().await.with_context(|| format!("cannot write {folder}/{name}"))?;
    println!("wrote {name} with {keys} keys from the node {node}");
    Ok((Part { name, slots: slots.to_string(), keys, bytes, sha256, node }, slots))
}

/// Gives the size and the checksum of what it has sent.
async fn send(
    mut pieces: mpsc::Receiver<Vec<u8>>,
    upload: &mut WriteMultipart,
) -> Result<(u64, String)> {
    let (mut bytes, mut checksum) = (0, Checksum::new());
    while let Some(piece) = pieces.recv().await {
        upload.wait_for_capacity(REQUESTS_AT_ONCE).await.context("the upload failed")?;
        upload.write(&piece);
        checksum.add(&piece);
        bytes += piece.len() as u64;
    }
    Ok((bytes, checksum.finish()))
}

/// Writes an RDB file with the functions and these slots' keys, which it counts. What the snapshot
/// says of its node is left out, lest a server that loads the file take itself for that node's copy.
fn sift(input: Incoming, slots: &SlotSet, output: Outgoing) -> Result<u64> {
    let mut reader = Reader::new(input).context("its snapshot")?;
    let options = rdb::Options { version: Version::V10, compress: true, checksum: true };
    let (mut writer, mut keys, mut active_times) = (Writer::new(output, options), 0, None);
    writer.aux(PART_OF_BACKUP, slots.to_string())?;
    writer.select_db(0);
    while let Some(record) = reader.next_record().context("its snapshot")? {
        match record {
            Record::Aux { name, value } if name == ACTIVE_TIMES.as_bytes() => {
                active_times = Some(value.to_vec());
            }
            Record::Aux { .. } | Record::SelectDb(0) => {}
            Record::SelectDb(index) => anyhow::bail!("it has keys in database {index}"),
            Record::Function(code) => writer.function(code)?,
            Record::Key { key, info, value } => {
                let times = active_times.take();
                if slots.contains(Slot::of(key)) {
                    times.map_or(Ok(()), |times| writer.aux(ACTIVE_TIMES, times))?;
                    writer.key(key, info).value(&value)?;
                    keys += 1;
                }
            }
        }
    }
    writer.finish()?;
    Ok(keys)
}

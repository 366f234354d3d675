//! What a restore reads: a backup, or RDB files that another server wrote.

use std::io;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use slotwise_rdb::{self as rdb, Cause, KeyInfo, Reader, Record, Value};

use super::manifest::{MANIFEST, Manifest, START};
use super::pipe::{self, Incoming};
use super::store::Folder;
use super::{ACTIVE_TIMES, PART_OF_BACKUP, Refusal, refuse};
use crate::checksum::Checksum;

/// `redis-cli --rdb -` leaves the mark that ended the transfer.
const MARK_LENGTH: u64 = 40;

pub enum Item<'a> {
    Library(&'a [u8]),
    Key(&'a [u8], KeyInfo, Value<'a>),
}

pub struct File {
    folder: Folder,
    name: String,
    size: u64,
    origin: Origin,
}

#[derive(PartialEq)]
enum Origin {
    Manifest {
        sha256: String,
    },
    /// It lies in a folder that has no manifest.
    Found,
    /// The URL is its own.
    Named,
}

pub async fn files(url: &Folder) -> Result<Vec<File>> {
    let file = |folder: &Folder, name: &str, size, origin| File {
        folder: folder.clone(),
        name: name.into(),
        size,
        origin,
    };
    let listing = url.list().await?;
    if listing.size_of(MANIFEST).is_some()
        && let Some(manifest) = Manifest::read(url).await?
    {
        manifest.check(url, &listing)?;
        let parts = manifest.files.into_iter();
        return Ok(parts
            .map(|part| file(url, &part.name, part.bytes, Origin::Manifest { sha256: part.sha256 }))
            .collect());
    }
    if listing.size_of(START).is_some() {
        return refuse(format!("{url} is a backup that was never finished: it has no {MANIFEST}"));
    }
    let found = listing.files.iter().filter(|(name, _)| name.ends_with(".rdb"));
    let found: Vec<_> = found.map(|(name, size)| file(url, name, *size, Origin::Found)).collect();
    if !found.is_empty() {
        return Ok(found);
    }
    if let Some((parent, name)) = url.split().filter(|(_, name)| name.ends_with(".rdb"))
        && let Some(size) = parent.list().await?.size_of(name)
    {
        return Ok(vec![file(&parent, name, size, Origin::Named)]);
    }
    refuse(format!("there is no backup at {url}: it has neither a {MANIFEST} nor .rdb files"))
}

impl File {
    pub fn url(&self) -> String {
        format!("{}/{}", self.folder, self.name)
    }

    /// Gives each item to `take`, on another thread, and then `None`. Returns the number of keys.
    /// The items are known to be sound only once it has returned.
    pub async fn read(
        &self,
        take: impl FnMut(Option<Item>) -> Result<()> + Send + 'static,
    ) -> Result<u64> {
        let (mut checksum, may_be_part) = (Checksum::new(), self.origin != Origin::Found);
        let pieces = self.folder.download(&self.name, self.size)?;
        let pieces = pieces.inspect_ok(|piece| checksum.add(piece));
        let keys = pipe::process(pieces, move |input| walk(input, may_be_part, take)).await;
        let keys = keys.with_context(|| self.url())?;
        match &self.origin {
            Origin::Manifest { sha256 } if *sha256 != checksum.finish() => {
                refuse(format!("{} is damaged: its SHA-256 is not the manifest's", self.url()))
            }
            _ => Ok(keys),
        }
    }
}

fn walk(
    input: Incoming,
    may_be_part: bool,
    mut take: impl FnMut(Option<Item>) -> Result<()>,
) -> Result<u64> {
    let mut reader = Reader::new(input).map_err(judge)?;
    let (mut keys, mut database, mut active_times) = (0, 0, Vec::new());
    while let Some(record) = reader.next_record().map_err(judge)? {
        match record {
            Record::Aux { name, .. } if name == PART_OF_BACKUP.as_bytes() && !may_be_part => {
                return refuse(format!("it is part of a backup whose {MANIFEST} is missing"));
            }
            Record::Aux { name, value } if name == ACTIVE_TIMES.as_bytes() => {
                active_times = value.to_vec();
            }
            Record::Aux { .. } => {}
            Record::SelectDb(index) => database = index,
            Record::Function(code) => take(Some(Item::Library(code)))?,
            Record::Key { key, .. } if database != 0 => {
                return refuse(format!(
                    "the key '{}' is in database {database}, and a cluster has only database 0",
                    key.escape_ascii()
                ));
            }
            Record::Key { key, info, mut value } => {
                add_active_times(&mut value, &std::mem::take(&mut active_times));
                take(Some(Item::Key(key, info, value)))?;
                keys += 1;
            }
        }
    }
    // They may be the commands of an append-only file, without which the data is out of date.
    let rest = io::copy(&mut reader.into_inner(), &mut io::sink())?;
    if rest != 0 && rest != MARK_LENGTH {
        return refuse(format!("{rest} bytes follow the end of the snapshot"));
    }
    take(None).map(|()| keys)
}

fn add_active_times(value: &mut Value, times: &[u8]) {
    let Value::Stream(stream) = value else { return };
    let consumers = stream.state.groups.iter_mut().flat_map(|group| &mut group.consumers);
    for (consumer, &time) in consumers.zip(times.as_chunks().0) {
        consumer.active_time = i64::from_le_bytes(time);
    }
}

/// Only a failed download is worth another try.
fn judge(error: rdb::Error) -> anyhow::Error {
    match error.cause {
        Cause::Io(_) => error.into(),
        _ => Refusal(error.to_string()).into(),
    }
}

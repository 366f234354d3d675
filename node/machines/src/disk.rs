//! A disk that is slow, stalls, fills up, fails to sync, and forgets what was not synced.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use slotwise_host::disk::{Disk, File, folder_of};
use slotwise_host::thread;
use tokio::sync::oneshot;

use crate::scheduler::{current_host, now};
use crate::{Host, chance, elections, log};

pub type Files = BTreeMap<PathBuf, Vec<u8>>;

#[derive(Clone, Default)]
pub struct DiskFaults {
    /// The longest that a sync takes, and the longest that a read or a write does.
    pub sync_time: Duration,
    pub access_time: Duration,
    /// Every sync takes this long on top.
    pub least_sync_time: Duration,
    /// No call returns before this time.
    pub stalled_until: Duration,
    /// The bytes that can still be written, if that is limited.
    pub room: Option<usize>,
    /// How many of the next syncs of a file fail.
    pub failing_syncs: u32,
    /// It says that a folder is synced, and does nothing. No node can be safe on such a disk.
    pub lies: bool,
}

#[derive(Default)]
struct Content {
    bytes: Vec<u8>,
    synced: usize,
    /// What a failed sync covered. As in Linux it can still be read, and no later sync writes it.
    dropped: Vec<Range<usize>>,
}

#[derive(Clone, Default)]
struct Inode(Arc<Mutex<Content>>);

impl Inode {
    fn content(&self) -> MutexGuard<'_, Content> {
        self.0.lock().expect("nothing panics with a file locked")
    }
}

/// Names that change in one step, each to a file or to none.
type Renaming = Vec<(PathBuf, Option<Inode>)>;

#[derive(Default)]
pub(crate) struct Volume {
    pub faults: DiskFaults,
    names: BTreeMap<PathBuf, Inode>,
    synced_names: BTreeMap<PathBuf, Inode>,
    unsynced: Vec<Renaming>,
    /// Those who wait for the next sync to begin.
    pub sync_watchers: Vec<oneshot::Sender<()>>,
}

fn apply(names: &mut BTreeMap<PathBuf, Inode>, renaming: Renaming) {
    for (name, file) in renaming {
        match file {
            Some(file) => names.insert(name, file),
            None => names.remove(&name),
        };
    }
}

impl Volume {
    fn rename(&mut self, renaming: Renaming) {
        apply(&mut self.names, renaming.clone());
        self.unsynced.push(renaming);
    }

    fn find(&self, path: &Path) -> io::Result<Inode> {
        self.names.get(path).cloned().ok_or(ErrorKind::NotFound.into())
    }

    pub fn lose_power(&mut self) {
        let kept = chance::within(0..=self.unsynced.len() as u64) as usize;
        for renaming in self.unsynced.drain(..).take(kept) {
            apply(&mut self.synced_names, renaming);
        }
        self.names = self.synced_names.clone();
        for file in self.names.values() {
            let Content { bytes, synced, dropped } = &mut *file.content();
            let whole = dropped.iter().map(|range| range.start).find(|start| start >= synced);
            let reach = *synced as u64..=whole.unwrap_or(bytes.len()) as u64;
            *synced = if chance::one_in(2) { *synced } else { chance::within(reach) as usize };
            dropped.drain(..).for_each(|range| bytes[range].fill(0));
            bytes.truncate(*synced);
        }
    }

    pub fn files(&self) -> Files {
        self.names.iter().map(|(name, file)| (name.clone(), file.content().bytes.clone())).collect()
    }

    /// What a power cut is sure to leave of a file.
    pub fn synced_part(&self, path: &Path) -> Option<Vec<u8>> {
        let content = self.synced_names.get(path)?.content();
        Some(content.bytes[..content.synced].to_vec())
    }

    pub fn set_files(&mut self, files: Files) {
        let inode = |bytes: Vec<u8>| {
            Inode(Arc::new(Content { synced: bytes.len(), bytes, dropped: Vec::new() }.into()))
        };
        self.names = files.into_iter().map(|(name, bytes)| (name, inode(bytes))).collect();
        (self.synced_names, self.unsynced) = (self.names.clone(), Vec::new());
    }
}

pub(crate) struct Mounted(pub Host);

struct Open(Host, Inode);

/// Takes the time that a call takes. The destructors of a process that has ended change nothing.
fn call<T>(
    host: Host,
    longest: fn(&DiskFaults) -> Duration,
    act: impl FnOnce(&mut Volume) -> io::Result<T>,
) -> io::Result<T> {
    current_host().ok_or(ErrorKind::BrokenPipe)?;
    let span = host.with_volume(|volume| longest(&volume.faults));
    if !span.is_zero() {
        thread::sleep(chance::up_to(span));
    }
    while let Some(left) = host.with_volume(|volume| volume.faults.stalled_until.checked_sub(now()))
    {
        thread::sleep(left.clamp(Duration::from_micros(1), Duration::from_millis(100)));
    }
    host.with_volume(act)
}

fn access<T>(host: Host, act: impl FnOnce(&mut Volume) -> io::Result<T>) -> io::Result<T> {
    call(host, |faults| faults.access_time, act)
}

fn sync<T>(host: Host, act: impl FnOnce(&mut Volume) -> io::Result<T>) -> io::Result<T> {
    for watcher in host.with_volume(|volume| std::mem::take(&mut volume.sync_watchers)) {
        let _ = watcher.send(());
    }
    let least = host.with_volume(|volume| volume.faults.least_sync_time);
    if !least.is_zero() && current_host().is_some() {
        thread::sleep(least);
    }
    call(host, |faults| faults.sync_time, act)
}

impl Disk for Mounted {
    fn create(&self, path: &Path, _: &Path) -> io::Result<Arc<dyn File>> {
        let file = Inode::default();
        access(self.0, |volume| {
            volume.rename(vec![(path.into(), Some(file.clone()))]);
            Ok(Arc::new(Open(self.0, file)) as _)
        })
    }

    fn open_to_append(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        self.open_to_read(path)
    }

    fn open_to_read(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(Open(self.0, access(self.0, |volume| volume.find(path))?)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        access(self.0, |volume| {
            let file = volume.find(from)?;
            volume.rename(vec![(from.into(), None), (to.into(), Some(file))]);
            Ok(())
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        access(self.0, |volume| volume.find(path).map(|_| volume.rename(vec![(path.into(), None)])))
    }

    fn create_folder(&self, _: &Path) -> io::Result<()> {
        access(self.0, |_| Ok(()))
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        sync(self.0, |Volume { unsynced, synced_names, faults, .. }| {
            let is_due = |names: &mut Renaming| folder_of(&names[0].0) == path && !faults.lies;
            unsynced.extract_if(.., is_due).for_each(|renaming| apply(synced_names, renaming));
            Ok(())
        })?;
        elections::saved(self.0);
        Ok(())
    }

    fn room(&self, _: &Path) -> io::Result<u64> {
        access(self.0, |volume| Ok(volume.faults.room.map_or(u64::MAX, |room| room as u64)))
    }
}

impl File for Open {
    fn append(&self, bytes: &[u8]) -> io::Result<usize> {
        access(self.0, |volume| {
            let taken = bytes.len().min(volume.faults.room.unwrap_or(usize::MAX));
            if taken == 0 && !bytes.is_empty() {
                return Err(ErrorKind::StorageFull.into());
            }
            volume.faults.room.iter_mut().for_each(|room| *room -= taken);
            self.1.content().bytes.extend(&bytes[..taken]);
            Ok(taken)
        })
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        access(self.0, |_| {
            self.1.content().bytes.get(offset as usize..).unwrap_or(&[]).read(buffer)
        })
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.1.content().bytes.len() as u64)
    }

    fn cut_at(&self, length: u64) -> io::Result<()> {
        access(self.0, |_| {
            let Content { bytes, synced, dropped } = &mut *self.1.content();
            bytes.truncate(length as usize);
            *synced = bytes.len().min(*synced);
            dropped.iter_mut().for_each(|range| range.end = range.end.min(bytes.len()));
            dropped.retain(|range| range.start < range.end);
            Ok(())
        })
    }

    fn sync(&self) -> io::Result<()> {
        let covered = self.1.content().bytes.len();
        let outcome = sync(self.0, |volume| {
            let Content { bytes, synced, dropped } = &mut *self.1.content();
            let covered = covered.min(bytes.len()).max(*synced);
            if let Some(left) = volume.faults.failing_syncs.checked_sub(1) {
                volume.faults.failing_syncs = left;
                dropped.extend((*synced < covered).then_some(*synced..covered));
                return Err(io::Error::other("Input/output error"));
            }
            *synced = covered;
            Ok(())
        });
        outcome.inspect_err(|_| log::write(self.0, log::SYNC_FAILED))
    }
}

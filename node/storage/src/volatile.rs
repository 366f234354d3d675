//! A disk in memory that knows what has been synced, for tests of power cuts.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use slotwise_host::disk::{Disk, File, folder_of};

#[derive(Clone, Default)]
pub struct Volatile(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    /// Each file's bytes, and how many of them are synced.
    files: Vec<(Vec<u8>, usize)>,
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    steps_left: Option<usize>,
}

impl Volatile {
    pub fn handle(&self) -> Arc<dyn Disk> {
        Arc::new(self.clone())
    }

    /// Makes every operation fail after this many more.
    pub fn fail_after(&self, steps: usize) {
        self.0.lock().unwrap().steps_left = Some(steps);
    }

    /// Every disk that a power cut could leave now: unsynced bytes are lost, and each unsynced
    /// change of a name is kept or lost on its own.
    pub fn power_cuts(&self) -> Vec<Volatile> {
        let state = self.0.lock().unwrap();
        let mut outcomes = vec![state.synced_names.clone()];
        let all = state
            .names
            .keys()
            .chain(state.synced_names.keys().filter(|name| !state.names.contains_key(*name)));
        for name in all.filter(|name| state.names.get(*name) != state.synced_names.get(*name)) {
            for mut names in outcomes.clone() {
                names.remove(name);
                names.extend(state.names.get(name).map(|&file| (name.clone(), file)));
                outcomes.push(names);
            }
        }
        let files: Vec<_> = state
            .files
            .iter()
            .map(|(bytes, synced)| (bytes[..*synced].to_vec(), *synced))
            .collect();
        let disk = |names: BTreeMap<_, _>| State {
            files: files.clone(),
            synced_names: names.clone(),
            names,
            steps_left: None,
        };
        outcomes.into_iter().map(|names| Volatile(Arc::new(Mutex::new(disk(names))))).collect()
    }

    fn step(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock().unwrap();
        if let Some(left) = &mut state.steps_left {
            *left = left.checked_sub(1).ok_or(io::ErrorKind::StorageFull)?;
        }
        Ok(state)
    }
}

impl State {
    /// A file in a folder is there only while the folder is.
    fn find(&self, path: &Path) -> io::Result<usize> {
        let has_folder =
            folder_of(path) == Path::new("/") || self.names.contains_key(folder_of(path));
        Ok(*self.names.get(path).filter(|_| has_folder).ok_or(io::ErrorKind::NotFound)?)
    }
}

impl Disk for Volatile {
    fn create(&self, path: &Path, _: &Path) -> io::Result<Arc<dyn File>> {
        let mut state = self.step()?;
        let file = state.files.len();
        state.files.push(Default::default());
        state.names.insert(path.into(), file);
        Ok(Arc::new(Open(self.clone(), file)))
    }

    fn open_to_append(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(Open(self.clone(), self.step()?.find(path)?)))
    }

    fn open_to_read(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        self.open_to_append(path)
    }

    fn room(&self, _: &Path) -> io::Result<u64> {
        Ok(u64::MAX)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.step()?;
        let file = state.find(from)?;
        state.names.remove(from);
        state.names.insert(to.into(), file);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.step()?.names.remove(path).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        self.step()?.names.entry(path.into()).or_insert(usize::MAX);
        Ok(())
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        let state = &mut *self.step()?;
        state.synced_names.retain(|name, _| folder_of(name) != path);
        state
            .synced_names
            .extend(state.names.clone().into_iter().filter(|(name, _)| folder_of(name) == path));
        Ok(())
    }
}

struct Open(Volatile, usize);

impl File for Open {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        io::Read::read(&mut &self.0.step()?.files[self.1].0[offset as usize..], buffer)
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.0.step()?.files[self.1].0.len() as u64)
    }

    fn cut_at(&self, length: u64) -> io::Result<()> {
        let (bytes, synced) = &mut self.0.step()?.files[self.1];
        bytes.truncate(length as usize);
        *synced = bytes.len().min(*synced);
        Ok(())
    }

    /// Takes a few bytes at a time, as a real file may.
    fn append(&self, bytes: &[u8]) -> io::Result<usize> {
        let taken = &bytes[..bytes.len().min(64)];
        self.0.step()?.files[self.1].0.extend(taken);
        Ok(taken.len())
    }

    fn sync(&self) -> io::Result<()> {
        let (bytes, synced) = &mut self.0.step()?.files[self.1];
        *synced = bytes.len();
        Ok(())
    }
}

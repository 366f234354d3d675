//! The folder of an AOF. At every moment its manifest lists files that are whole and on disk.

use std::io::{self, ErrorKind, Read};
use std::path::PathBuf;
use std::sync::Arc;

use super::manifest::{Manifest, Part};
use slotwise_host::disk::{Disk, File, Reader, folder_of};

use crate::{Draft, replace};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rewrite {
    /// The present files lead up to the data, and stay in use until the new base is ready.
    Compacting,
    /// They do not, so new commands must not be loaded on top of them.
    Fresh,
}

pub struct Folder {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    name: String,
    manifest: Manifest,
    /// Where commands go. Without a file they are dropped.
    file: Option<Arc<dyn File>>,
    /// The increment that starts where the base being written ends.
    after_new_base: Option<Part>,
}

impl Folder {
    /// Reads the manifest, if there is one. Nothing is written yet.
    pub fn open(disk: Arc<dyn Disk>, path: PathBuf, name: &str) -> io::Result<Folder> {
        let mut folder = Folder {
            disk,
            path,
            name: name.into(),
            manifest: Manifest::default(),
            file: None,
            after_new_base: None,
        };
        let path = folder.manifest_path();
        match folder.disk.read(&path) {
            Ok(text) => {
                let damaged =
                    |cause| io::Error::other(format!("{} is damaged: {cause}", path.display()));
                folder.manifest = Manifest::parse(&text).map_err(damaged)?;
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
        Ok(folder)
    }

    /// The files to load, in order.
    pub fn files(&self) -> Vec<PathBuf> {
        self.manifest.parts().map(|part| self.path.join(&part.name)).collect()
    }

    /// Tells this AOF from any other, and from itself after a rewrite. None if there is none.
    pub fn fingerprint(&self) -> io::Result<Option<String>> {
        let Some(base) = self.files().into_iter().next() else { return Ok(None) };
        let mut bytes: Vec<u8> = self.manifest.parts().flat_map(|part| part.name.bytes()).collect();
        // A base begins with its time and its place in the history.
        Reader::new(self.disk.open_to_read(&base)?, 0).take(512).read_to_end(&mut bytes)?;
        let fnv = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        Ok(Some(format!("{:016x}", bytes.iter().fold(0xcbf2_9ce4_8422_2325, fnv))))
    }

    /// Starts a new base, on any thread. The disk is not touched until this is called.
    pub fn base_drafter(&self) -> impl Fn() -> io::Result<Draft> + Send + Sync + use<> {
        let (disk, path) =
            (Arc::clone(&self.disk), self.path.join(format!("{}.base.rdb", self.name)));
        move || {
            disk.create_folder(folder_of(&path))
                .and_then(|()| Draft::create(Arc::clone(&disk), &path))
        }
    }

    /// Goes on appending to what has been loaded.
    pub fn resume(&mut self) -> io::Result<()> {
        match self.manifest.increments.last() {
            Some(last) => self.file = Some(self.disk.open_to_append(&self.path.join(&last.name))?),
            None => _ = self.add_increment(true)?,
        }
        Ok(())
    }

    pub fn file(&self) -> Option<&Arc<dyn File>> {
        self.file.as_ref()
    }

    /// Drops commands until the next rewrite, and forgets any that is under way.
    pub fn suspend(&mut self) {
        (self.file, self.after_new_base) = (None, None);
    }

    /// Call this between the last command that the new base will include and the next.
    pub fn begin_rewrite(&mut self, rewrite: Rewrite) -> io::Result<()> {
        self.after_new_base = None;
        if rewrite == Rewrite::Fresh {
            self.file = None;
            self.disk.create_folder(&self.path)?;
            self.disk.sync_folder(folder_of(&self.path))?;
        }
        // Only the last file may have a torn tail.
        self.file.iter().try_for_each(|file| file.sync())?;
        self.after_new_base = Some(self.add_increment(rewrite == Rewrite::Compacting)?);
        Ok(())
    }

    fn add_increment(&mut self, listed: bool) -> io::Result<Part> {
        let part = self.next_part(self.manifest.increments.last(), "incr.aof");
        let file = self.disk.create(&self.path.join(&part.name), &self.manifest_path())?;
        self.disk.sync_folder(&self.path)?;
        if listed {
            let mut manifest = self.manifest.clone();
            manifest.increments.push(part.clone());
            // If this fails, the new manifest may or may not be in place. Both lead to the data.
            self.save(manifest)?;
        }
        self.file = Some(file);
        Ok(part)
    }

    pub fn finish_rewrite(&mut self, draft: Draft) -> io::Result<()> {
        let increment =
            self.after_new_base.take().ok_or(io::Error::other("the rewrite was cancelled"))?;
        let (base, old) =
            (self.next_part(self.manifest.base.as_ref(), "base.rdb"), self.manifest.clone());
        draft.publish(&self.path.join(&base.name))?;
        self.file.iter().try_for_each(|file| file.sync())?;
        self.save(Manifest { base: Some(base), increments: vec![increment.clone()] })?;
        for part in old.parts().filter(|part| **part != increment) {
            let _ = self.disk.remove(&self.path.join(&part.name));
        }
        let _ = self.disk.remove(&self.spoil_mark());
        Ok(())
    }

    fn next_part(&self, last: Option<&Part>, ending: &str) -> Part {
        let sequence = last.map_or(1, |last| last.sequence + 1);
        Part { name: format!("{}.{sequence}.{ending}", self.name), sequence }
    }

    fn save(&mut self, manifest: Manifest) -> io::Result<()> {
        replace(Arc::clone(&self.disk), &self.manifest_path(), manifest.to_string().as_bytes())?;
        self.manifest = manifest;
        Ok(())
    }

    /// After a failed sync, a later process could read what a power cut will turn into a hole. The
    /// mark tells it so, and need last no longer than those pages do.
    pub fn mark_as_spoiled(&self) {
        let _ = self.disk.create(&self.spoil_mark(), &self.manifest_path());
    }

    /// Whether the files must be written anew before anything is added to them.
    pub fn is_spoiled(&self) -> bool {
        self.disk.may_have(&self.spoil_mark())
    }

    fn spoil_mark(&self) -> PathBuf {
        self.path.join(format!("{}.spoiled", self.name))
    }

    fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.name))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;
    use crate::volatile::Volatile;

    fn open(disk: &Volatile) -> io::Result<Folder> {
        Folder::open(disk.handle(), "/aof".into(), "log")
    }

    /// Each write is one byte, and a base is all the bytes before it.
    fn live(disk: &Volatile, data: &mut Vec<u8>, durable: &mut usize) -> io::Result<()> {
        let mut folder = open(disk)?;
        let write = |folder: &Folder, data: &mut Vec<u8>| {
            data.push(data.len() as u8);
            folder.file().unwrap().append(&data[data.len() - 1..]).map(drop)
        };
        for rewrite in [Rewrite::Fresh, Rewrite::Compacting, Rewrite::Compacting] {
            folder.begin_rewrite(rewrite)?;
            let mut draft = folder.base_drafter()()?;
            draft.write_all(data)?;
            write(&folder, data)?;
            folder.file().unwrap().sync()?;
            if rewrite == Rewrite::Compacting {
                *durable = data.len();
            }
            folder.finish_rewrite(draft)?;
            *durable = data.len();
            write(&folder, data)?;
        }
        Ok(())
    }

    #[test]
    fn a_power_cut_at_any_step_keeps_every_synced_write() {
        for steps in 0.. {
            let (disk, mut data, mut durable) = (Volatile::default(), vec![0, 1], 0);
            disk.fail_after(steps);
            let done = live(&disk, &mut data, &mut durable).is_ok();
            for after in disk.power_cuts() {
                let loaded: Vec<u8> = open(&after)
                    .unwrap()
                    .files()
                    .iter()
                    .flat_map(|file| after.read(file).unwrap())
                    .collect();
                assert!(
                    loaded.len() >= durable && data.starts_with(&loaded),
                    "{loaded:?} after {steps} steps"
                );
            }
            if done {
                return assert!(steps > 50);
            }
        }
    }
}

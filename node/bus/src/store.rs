//! `nodes.conf` on disk: locked against a second process, and replaced in one step.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use slotwise_cluster::{View, nodes_conf};
use slotwise_host::disk::{Disk, File, disk, folder_of};

use crate::StartError;

pub(crate) struct Store {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    /// The present file, held open for its lock.
    locked: Arc<dyn File>,
}

impl Store {
    /// An absent or empty file means a new node.
    pub fn open(path: PathBuf) -> Result<(Store, Option<View>), StartError> {
        let failed = |error: io::Error| match error.kind() {
            ErrorKind::WouldBlock => StartError::Locked(path.clone()),
            _ => StartError::File(path.clone(), error),
        };
        let (disk, path) = (disk(), std::path::absolute(&path).map_err(failed)?);
        let locked = disk.open_locked(&path).map_err(failed)?;
        let bytes = disk.read(&path).map_err(failed)?;
        let view = (!bytes.is_empty()).then(|| nodes_conf::parse(&String::from_utf8_lossy(&bytes)));
        let view = view.transpose().map_err(|error| StartError::Damaged(path.clone(), error))?;
        Ok((Store { disk, path, locked }, view))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whenever power is lost, the file has either the old text or the new.
    pub fn replace(&mut self, text: &str) -> io::Result<()> {
        let draft = self.path.with_added_extension("tmp");
        let file = self.disk.create(&draft, &self.path)?;
        // A lock belongs to the file and not to its name, so the new one needs its own.
        file.lock()?;
        file.append_all(text.as_bytes())?;
        file.sync()?;
        self.disk.rename(&draft, &self.path)?;
        self.locked = file;
        self.disk.sync_folder(folder_of(&self.path))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    fn text() -> String {
        format!("{} :1@2 myself,master - 0 0 7 connected\n", "a".repeat(40))
    }

    #[test]
    fn the_lock_outlives_a_replacement() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nodes.conf");
        let (mut store, view) = Store::open(path.clone()).unwrap();
        assert!(view.is_none());
        store.replace(&text()).unwrap();
        assert!(matches!(Store::open(path.clone()), Err(StartError::Locked(_))));
        drop(store);
        assert_eq!(Store::open(path).unwrap().1.unwrap().current_epoch().0, 7);
    }

    #[test]
    fn a_half_written_draft_is_ignored() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("nodes.conf"), text()).unwrap();
        fs::write(folder.path().join("nodes.conf.tmp"), &text()[..20]).unwrap();
        let (mut store, view) = Store::open(folder.path().join("nodes.conf")).unwrap();
        assert_eq!(view.unwrap().current_epoch().0, 7);
        store.replace(&text()).unwrap();
    }

    #[test]
    fn a_damaged_file_is_refused_and_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nodes.conf");
        fs::write(&path, "nonsense\n").unwrap();
        let error = Store::open(path.clone()).err().unwrap().to_string();
        assert!(error.contains("nodes.conf is damaged: line 1 has too few fields"), "{error}");
        assert_eq!(fs::read(path).unwrap(), b"nonsense\n");
    }
}

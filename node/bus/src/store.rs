//! `nodes.conf` on disk: locked against a second process, and replaced in one step.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use slotwise_cluster::{View, nodes_conf};

use crate::StartError;

pub(crate) struct Store {
    path: PathBuf,
    folder: File,
    /// The present file, held open for its lock.
    locked: File,
}

impl Store {
    /// An absent or empty file means a new node.
    pub fn open(path: PathBuf) -> Result<(Store, Option<View>), StartError> {
        let failed = |error| StartError::File(path.clone(), error);
        let path = std::path::absolute(&path).map_err(failed)?;
        let mut options = File::options();
        let mut locked =
            options.read(true).append(true).create(true).open(&path).map_err(failed)?;
        match locked.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(StartError::Locked(path)),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
        }
        // The owner may have replaced the file since we opened it, and let go of the old one.
        if locked.metadata().map_err(failed)?.ino() != fs::metadata(&path).map_err(failed)?.ino() {
            return Err(StartError::Locked(path));
        }
        let mut bytes = Vec::new();
        locked.read_to_end(&mut bytes).map_err(failed)?;
        let view = (!bytes.is_empty()).then(|| nodes_conf::parse(&String::from_utf8_lossy(&bytes)));
        let view = view.transpose().map_err(|error| StartError::Damaged(path.clone(), error))?;
        let folder = File::open(path.parent().unwrap_or(&path)).map_err(failed)?;
        Ok((Store { path, folder, locked }, view))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whenever power is lost, the file has either the old text or the new.
    pub fn replace(&mut self, text: &str) -> io::Result<()> {
        let draft = self.path.with_added_extension("tmp");
        let mut file = File::create(&draft)?;
        // A lock belongs to the file and not to its name, so the new one needs its own.
        file.try_lock()?;
        file.write_all(text.as_bytes())?;
        file.sync_data()?;
        fs::rename(&draft, &self.path)?;
        self.locked = file;
        self.folder.sync_all()
    }
}

#[cfg(test)]
mod tests {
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

//! The few operations on files that durability depends on.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

pub trait Disk: Send + Sync {
    /// Opens a new, empty file. It is as private as the file `like`, if that exists.
    fn create(&self, path: &Path, like: &Path) -> io::Result<Arc<dyn File>>;
    fn open_to_append(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    /// Makes the names in a folder durable. Syncing a file does that only for its content.
    fn sync_folder(&self, path: &Path) -> io::Result<()>;
}

pub trait File: Send + Sync {
    /// Returns how many of the bytes were taken.
    fn append(&self, bytes: &[u8]) -> io::Result<usize>;
    fn sync(&self) -> io::Result<()>;
}

pub struct RealDisk;

impl Disk for RealDisk {
    fn create(&self, path: &Path, like: &Path) -> io::Result<Arc<dyn File>> {
        let mode = fs::metadata(like).map_or(0o644, |existing| existing.permissions().mode());
        Ok(Arc::new(
            OpenOptions::new().write(true).create(true).truncate(true).mode(mode).open(path)?,
        ))
    }

    fn open_to_append(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OpenOptions::new().append(true).open(path)?))
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        fs::read(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn create_folder(&self, path: &Path) -> io::Result<()> {
        fs::create_dir_all(path)
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        fs::File::open(path)?.sync_all()
    }
}

impl File for fs::File {
    fn append(mut self: &Self, bytes: &[u8]) -> io::Result<usize> {
        self.write(bytes)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

pub(crate) fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

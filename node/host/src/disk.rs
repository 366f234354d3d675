//! The operations on files that the data depends on.

use std::ffi::CString;
use std::fs::{self, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use crate::machine::simulated;

pub trait Disk: Send + Sync {
    /// Opens a new, empty file. It is as private as the file `like`, if that exists.
    fn create(&self, path: &Path, like: &Path) -> io::Result<Arc<dyn File>>;
    fn open_to_append(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    fn open_to_read(&self, path: &Path) -> io::Result<Arc<dyn File>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn create_folder(&self, path: &Path) -> io::Result<()>;
    /// Makes the names in a folder durable. Syncing a file does that only for its content.
    fn sync_folder(&self, path: &Path) -> io::Result<()>;
    /// The bytes that can still be written in a folder.
    fn room(&self, folder: &Path) -> io::Result<u64>;

    /// Opens or creates a file, and fails with `WouldBlock` if another process has locked it.
    fn open_locked(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        self.open_to_append(path).or_else(|_| self.create(path, path))
    }

    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        io::Read::read_to_end(&mut Reader::new(self.open_to_read(path)?, 0), &mut bytes)?;
        Ok(bytes)
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        self.open_to_read(path)?.size()
    }

    /// A file that cannot be looked at may well exist.
    fn may_have(&self, path: &Path) -> bool {
        !self.size(path).is_err_and(|error| error.kind() == ErrorKind::NotFound)
    }
}

pub trait File: Send + Sync {
    /// Returns how many of the bytes were taken.
    fn append(&self, bytes: &[u8]) -> io::Result<usize>;
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn size(&self) -> io::Result<u64>;
    fn cut_at(&self, length: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;

    /// Keeps [`Disk::open_locked`] of other processes out, for as long as the file is open.
    fn lock(&self) -> io::Result<()> {
        Ok(())
    }

    fn append_all(&self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match self.append(bytes) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(taken) => bytes = &bytes[taken..],
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// The disk that the node's folder is on.
pub fn disk() -> Arc<dyn Disk> {
    simulated().map_or_else(|| Arc::new(RealDisk) as Arc<dyn Disk>, |machine| machine.disk())
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Reads a file from an offset on.
pub struct Reader {
    file: Arc<dyn File>,
    offset: u64,
}

impl Reader {
    pub fn new(file: Arc<dyn File>, offset: u64) -> Reader {
        Reader { file, offset }
    }
}

impl io::Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.offset).inspect(|&bytes| self.offset += bytes as u64)
    }
}

impl Write for &dyn File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.append(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

struct RealDisk;

impl Disk for RealDisk {
    fn create(&self, path: &Path, like: &Path) -> io::Result<Arc<dyn File>> {
        let mode = fs::metadata(like).map_or(0o644, |existing| existing.permissions().mode());
        let mut options = OpenOptions::new();
        Ok(Arc::new(
            options.read(true).write(true).create(true).truncate(true).mode(mode).open(path)?,
        ))
    }

    fn open_to_append(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(OpenOptions::new().append(true).open(path)?))
    }

    fn open_to_read(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(fs::File::open(path)?))
    }

    fn size(&self, path: &Path) -> io::Result<u64> {
        Ok(fs::metadata(path)?.len())
    }

    fn open_locked(&self, path: &Path) -> io::Result<Arc<dyn File>> {
        let file = OpenOptions::new().read(true).append(true).create(true).open(path)?;
        file.try_lock()?;
        // The owner may have replaced the file since we opened it, and let go of the old one.
        if file.metadata()?.ino() != fs::metadata(path)?.ino() {
            return Err(ErrorKind::WouldBlock.into());
        }
        Ok(Arc::new(file))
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

    fn room(&self, folder: &Path) -> io::Result<u64> {
        let name = CString::new(folder.as_os_str().as_bytes())?;
        // SAFETY: the struct is plain numbers, and the call gets valid pointers.
        let (status, figures) = unsafe {
            let mut figures: libc::statvfs = std::mem::zeroed();
            (libc::statvfs(name.as_ptr(), &raw mut figures), figures)
        };
        let bytes = u128::from(figures.f_bavail) * u128::from(figures.f_frsize);
        if status == 0 { Ok(bytes as u64) } else { Err(io::Error::last_os_error()) }
    }
}

impl File for fs::File {
    fn append(mut self: &Self, bytes: &[u8]) -> io::Result<usize> {
        self.write(bytes)
    }

    fn read_at(mut self: &Self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match FileExt::read_at(self, buffer, offset) {
            // A snapshot may come through a pipe.
            Err(error) if error.kind() == ErrorKind::NotSeekable => {
                io::Read::read(&mut self, buffer)
            }
            outcome => outcome,
        }
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn cut_at(&self, length: u64) -> io::Result<()> {
        self.set_len(length)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn lock(&self) -> io::Result<()> {
        Ok(self.try_lock()?)
    }
}

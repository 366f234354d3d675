//! A file that takes its real name only when it is whole and on disk.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use slotwise_host::disk::{Disk, File, folder_of};

/// Syncing as we go keeps dirty pages, which count against a pod's memory, from piling up.
const SYNC_EVERY: usize = 32 << 20;

/// It is deleted if it is dropped unpublished.
pub struct Draft {
    disk: Arc<dyn Disk>,
    file: Arc<dyn File>,
    path: PathBuf,
    unsynced: usize,
    published: bool,
}

impl Draft {
    /// The draft's name follows from its target's, so the next one replaces any that a crash left.
    pub fn create(disk: Arc<dyn Disk>, target: &Path) -> io::Result<Draft> {
        let name = target.file_name().unwrap_or_default().to_string_lossy();
        let path = target.with_file_name(format!("temp-{name}"));
        Ok(Draft { file: disk.create(&path, target)?, disk, path, unsynced: 0, published: false })
    }

    pub fn publish(mut self, target: &Path) -> io::Result<()> {
        self.flush()?;
        self.disk.rename(&self.path, target)?;
        self.published = true;
        self.disk.sync_folder(folder_of(target))
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced >= SYNC_EVERY {
            self.flush()?;
        }
        self.file.append(bytes).inspect(|written| self.unsynced += written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.sync().inspect(|()| self.unsynced = 0)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if !self.published {
            let _ = self.disk.remove(&self.path);
        }
    }
}

/// Replaces a file. After a power cut it has its old content or all of the new.
pub fn replace(disk: Arc<dyn Disk>, path: &Path, content: &[u8]) -> io::Result<()> {
    let mut draft = Draft::create(disk, path)?;
    draft.write_all(content)?;
    draft.publish(path)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::volatile::Volatile;

    #[test]
    fn a_power_cut_leaves_the_old_file_or_the_new_one() {
        let path = Path::new("/dump.rdb");
        for steps in 0.. {
            let disk = Volatile::default();
            replace(disk.handle(), path, b"the old content").unwrap();
            disk.fail_after(steps);
            let done = replace(disk.handle(), path, b"the new content").is_ok();
            for after in disk.power_cuts() {
                let content = after.read(path).unwrap();
                assert!(content == b"the new content" || (!done && content == b"the old content"));
            }
            if done {
                return assert!(steps > 3);
            }
        }
    }
}

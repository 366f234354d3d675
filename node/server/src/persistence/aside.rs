//! The last net: a copy with writes that a new history lacks is saved before a sync replaces it.

use std::io;
use std::path::{Path, PathBuf};

use slotwise_commands::Store;
use slotwise_settings::Settings;
use tracing::warn;

use crate::fields::Fields;
use crate::history::History;

/// What is left free beside room for the new copy.
const RESERVE: u64 = 64 * 1024;

#[derive(Default)]
pub struct Aside {
    is_writing: bool,
    /// The count of changes in the copy that was last dealt with. A sync may take several attempts.
    handled: Option<u64>,
    copies: u64,
    file: Option<PathBuf>,
}

impl Aside {
    pub fn is_writing(&self) -> bool {
        self.is_writing
    }

    pub fn has_a_copy(&self) -> bool {
        self.file.is_some()
    }

    /// Whether a copy that the new history may not include is worth keeping, and can be kept.
    pub fn is_wanted(&self, history: &History, store: &Store, settings: &Settings) -> bool {
        (settings.appendonly || !settings.save.is_empty())
            && history.may_be_unique()
            && !store.keyspace.is_empty()
            && self.handled != Some(store.journal.changes)
    }

    /// Returns the file, which takes the place of any earlier one.
    pub fn begin(&mut self, store: &Store, settings: &Settings) -> PathBuf {
        (self.is_writing, self.handled) = (true, Some(store.journal.changes));
        Path::new(&settings.dir).join(format!("set-aside-{}", settings.dbfilename))
    }

    pub fn end(&mut self, file: PathBuf, outcome: io::Result<()>) {
        const COPY: &str = "This node's data may have writes that what replaces it lacks";
        self.is_writing = false;
        match outcome {
            Ok(()) => {
                warn!("{COPY}. It was set aside in {}", file.display());
                (self.copies, self.file) = (self.copies + 1, Some(file));
            }
            Err(error) => warn!("{COPY}, and cannot be set aside: {error}"),
        }
    }

    pub fn data_replaced(&mut self) {
        self.handled = None;
    }

    pub fn report(&self, fields: &mut Fields) {
        fields.add("set_aside_copies", self.copies);
        self.file.iter().for_each(|file| _ = fields.add("set_aside_file", file.display()));
    }
}

/// The new copy comes first, and is likely to be as large as this one.
pub fn check_room(room: u64, written: u64, next: u64) -> io::Result<()> {
    let needed = next + (written + next) + RESERVE;
    if room < needed { Err(io::Error::other("the disk has no room for it")) } else { Ok(()) }
}

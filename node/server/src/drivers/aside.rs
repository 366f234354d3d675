//! Writes the copy that a sync is about to replace.

use std::io::{self, Write};
use std::path::PathBuf;

use slotwise_host::disk::{disk, folder_of};
use slotwise_host::task;
use slotwise_storage::Draft;

use crate::node::Shared;
use crate::persistence::{aside, snapshot};

/// A file that gives up before it fills the disk.
struct Modest {
    draft: Draft,
    path: PathBuf,
    written: u64,
}

impl Write for Modest {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        aside::check_room(disk().room(folder_of(&self.path))?, self.written, bytes.len() as u64)?;
        self.draft.write(bytes).inspect(|&written| self.written += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.draft.flush()
    }
}

/// Returns once the snapshot is taken. It is written while the new copy arrives.
pub async fn start(shared: Shared) {
    super::until(shared, |node| {
        if !node.persistence.aside.is_wanted(&node.history, &node.store, &node.settings) {
            return true;
        }
        if node.persistence.aside.is_writing() {
            return false;
        }
        let Some(opened) = snapshot::open(&mut node.subject()) else {
            return false;
        };
        let file = node.persistence.aside.begin(&node.store, &node.settings);
        let path = file.clone();
        let writing = super::snapshot::write(shared, opened, move |snapshot| {
            let draft = Draft::create(disk(), &path)?;
            let Modest { draft, path, .. } =
                snapshot.write_to(Modest { draft, path, written: 0 })?;
            draft.publish(&path)
        });
        task::spawn(async move {
            let outcome = writing.await;
            shared.with(|node| node.persistence.aside.end(file, outcome));
        });
        true
    })
    .await;
}

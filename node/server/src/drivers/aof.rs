//! Opens the AOF's files, keeps its writer supplied, and waits for the disk.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use slotwise_commands::Store;
use slotwise_host::disk::disk;
use slotwise_host::task;
use slotwise_settings::Settings;
use slotwise_storage::aof::{Folder, Writer};
use tokio::sync::oneshot;

use super::rewrite;
use crate::execution::consequences::{self, update_recording};
use crate::history::History;
use crate::moves::Moves;
use crate::node::{Node, Shared};
use crate::persistence::aof::Aof;

pub fn folder(settings: &Settings) -> io::Result<Folder> {
    Folder::open(
        disk(),
        Path::new(&settings.dir).join(&settings.appenddirname),
        &settings.appendfilename,
    )
}

/// Starts the writer, if that has not been done.
pub fn open(shared: Shared, aof: &mut Aof, settings: &Settings) -> io::Result<()> {
    if aof.is_open() { Ok(()) } else { start_writer(shared, aof, settings, folder(settings)?) }
}

/// Goes on with the files that have just been loaded.
pub fn resume(
    shared: Shared,
    moves: &Moves,
    history: &History,
    aof: &mut Aof,
    store: &mut Store,
    settings: &Settings,
    mut folder: Folder,
) -> io::Result<()> {
    folder.resume()?;
    let is_spoiled = folder.is_spoiled();
    let size = |file: &PathBuf| disk().size(file).unwrap_or(0);
    let sizes: Vec<_> = folder.files().iter().map(size).collect();
    start_writer(shared, aof, settings, folder)?;
    aof.resume(&sizes);
    if is_spoiled {
        aof.spoil("a sync failed before this node restarted".into());
    }
    update_recording(moves, history, aof, store);
    Ok(())
}

fn start_writer(
    shared: Shared,
    aof: &mut Aof,
    settings: &Settings,
    folder: Folder,
) -> io::Result<()> {
    let (bell, new_base) = (Arc::clone(&aof.bell), Arc::new(folder.base_drafter()));
    let ring = Arc::clone(&bell);
    let writer = Writer::start(folder, settings.appendfsync, move || ring.notify_one())?;
    aof.attach(writer, new_base);
    task::spawn(async move {
        loop {
            bell.notified().await;
            shared.with(consequences::exchange_with_aof);
        }
    });
    Ok(())
}

/// Stops using the present files, which no longer lead to the data, and starts anew if the AOF is on.
pub fn restart(node: &mut Node) {
    node.persistence.aof.reset(node.settings.appendonly);
    update_recording(&node.moves, &node.history, &node.persistence.aof, &mut node.store);
    if node.settings.appendonly && !node.history.dropped_its_data() {
        rewrite::start(node);
    }
}

type Done = Box<dyn FnOnce(io::Result<()>) + Send>;

pub async fn ask_writer(shared: Shared, ask: impl FnOnce(&Writer, Done)) -> io::Result<()> {
    let (sender, answer) = oneshot::channel();
    shared.with(|node| {
        consequences::exchange_with_aof(node);
        node.persistence
            .aof
            .writer()
            .map(|writer| ask(writer, Box::new(|outcome| drop(sender.send(outcome)))))
    });
    answer.await.map_err(io::Error::other)?
}

/// Waits until the files hold all the data, on disk.
pub async fn sync(shared: Shared) -> Result<(), String> {
    super::until(shared, |node| node.persistence.aof.leads_to_data().is_some()).await;
    match shared.with(|node| node.persistence.aof.leads_to_data()) {
        Some(Ok(true)) => ask_writer(shared, |writer, done| writer.sync(done))
            .await
            .map_err(|error| error.to_string()),
        Some(Err(cause)) => Err(cause),
        _ => Ok(()),
    }
    .map_err(|cause| format!("cannot write the AOF: {cause}"))
}

/// Marks the AOF as closed, once all that it holds is on disk.
pub async fn close(shared: Shared) -> Result<(), String> {
    if shared.with(|node| node.history.dropped_its_data()) {
        return Ok(());
    }
    sync(shared).await?;
    shared.with(|node| node.history.is_stopping = true);
    sync(shared).await
}

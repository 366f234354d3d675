//! Saves snapshots to `dbfilename`: on request, at save points and at shutdown.

use std::path::Path;
use std::time::Duration;

use slotwise_commands::Store;
use slotwise_host::disk::disk;
use slotwise_host::{task, time};
use slotwise_settings::Settings;
use slotwise_storage::Draft;
use tracing::{error, info};

use super::snapshot;
use crate::history::History;
use crate::node::Shared;
use crate::persistence::{self, Persistence};
use crate::scripting::Scripting;

/// Returns None if a save cannot start now.
pub fn start(
    shared: Shared,
    history: &History,
    persistence: &mut Persistence,
    scripting: &Scripting,
    store: &mut Store,
    settings: &Settings,
    depth: usize,
) -> Option<impl Future<Output = Result<(), String>> + use<>> {
    if persistence.saver.is_running() {
        return None;
    }
    let (path, changes) =
        (Path::new(&settings.dir).join(&settings.dbfilename), store.journal.changes);
    let name = path.display().to_string();
    let saving = snapshot::write(
        shared,
        persistence::snapshot::open(history, persistence, scripting, store, settings, depth)?,
        move |snapshot| snapshot.write_to(Draft::create(disk(), &path)?)?.publish(&path),
    );
    persistence.saver.begin();
    Some(task::spawn_awaitable(async move {
        let outcome = saving.await.map_err(|error| format!("cannot write {name}: {error}"));
        shared.with(|node| node.persistence.saver.end(changes, outcome.clone().err()));
        match &outcome {
            Ok(()) => info!("Saved a snapshot in {name}"),
            Err(error) => error!("The snapshot was not saved: {error}"),
        }
        outcome
    }))
}

/// Saves the data as it is now or later, after any save that is under way.
pub async fn save_now(shared: Shared) -> Result<(), String> {
    loop {
        match shared.with(|node| {
            start(
                node.shared,
                &node.history,
                &mut node.persistence,
                &node.scripting,
                &mut node.store,
                &node.settings,
                node.depth,
            )
        }) {
            Some(saving) => return saving.await,
            None => time::sleep(Duration::from_millis(5)).await,
        }
    }
}

//! Saves snapshots to `dbfilename`: on request, at save points and at shutdown.

use std::path::Path;
use std::time::Duration;

use slotwise_host::disk::disk;
use slotwise_host::{task, time};
use slotwise_storage::Draft;
use tracing::{error, info};

use super::{aof, snapshot};
use crate::node::Shared;
use crate::persistence;
use crate::persistence::snapshot::Subject;

/// Returns None if a save cannot start now.
pub fn start(
    shared: Shared,
    mut subject: Subject,
) -> Option<impl Future<Output = Result<(), String>> + use<>> {
    let Subject { settings, .. } = subject;
    if subject.persistence.saver.is_running() {
        return None;
    }
    let (path, changes) =
        (Path::new(&settings.dir).join(&settings.dbfilename), subject.store.journal.changes);
    let name = path.display().to_string();
    let idle_aof = (!settings.appendonly).then(|| settings.clone());
    let saving =
        snapshot::write(shared, persistence::snapshot::open(&mut subject)?, move |mut snapshot| {
            let fingerprint = |settings| aof::folder(&settings).ok()?.fingerprint().ok()?;
            snapshot.name_unused_aof(idle_aof.and_then(fingerprint));
            snapshot.write_to(Draft::create(disk(), &path)?)?.publish(&path)
        });
    subject.persistence.saver.begin();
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
        match shared.with(|node| start(node.shared, node.subject())) {
            Some(saving) => return saving.await,
            None => time::sleep(Duration::from_millis(5)).await,
        }
    }
}

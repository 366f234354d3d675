//! Saves snapshots to `dbfilename`: on request, at save points and at shutdown.

use std::path::Path;

use slotwise_storage::Draft;

use super::snapshot;
use crate::admin::Fields;
use crate::clients::defer;
use crate::prelude::*;
use crate::system::clock;

const RETRY: Duration = Duration::from_secs(5);
const BUSY: Stop = Stop::fixed("ERR Background save already in progress");

pub struct Saver {
    pub scheduled: bool,
    pub failure: Option<String>,
    /// The count of changes when the last saved snapshot was taken.
    pub saved_changes: u64,
    running: bool,
    last_start: Instant,
    last_duration: Option<Duration>,
    last_success: i64,
    saves: u64,
}

impl Default for Saver {
    fn default() -> Saver {
        let (last_start, last_success) = (Instant::now(), clock::unix_seconds());
        Saver {
            scheduled: false,
            failure: None,
            saved_changes: 0,
            running: false,
            last_start,
            last_duration: None,
            last_success,
            saves: 0,
        }
    }
}

impl Saver {
    pub fn report(&self, changes: u64, fields: &mut Fields) {
        fields
            .add("rdb_changes_since_last_save", changes - self.saved_changes)
            .flag("rdb_bgsave_in_progress", self.running)
            .add("rdb_last_save_time", self.last_success)
            .add("rdb_last_bgsave_status", if self.failure.is_some() { "err" } else { "ok" })
            .add(
                "rdb_last_bgsave_time_sec",
                self.last_duration.map_or(-1, |duration| duration.as_secs() as i64),
            )
            .add(
                "rdb_current_bgsave_time_sec",
                if self.running { self.last_start.elapsed().as_secs() as i64 } else { -1 },
            )
            .add("rdb_saves", self.saves);
    }
}

/// Returns None if a save cannot start now.
fn start(node: &mut Node) -> Option<impl Future<Output = Result<(), String>> + use<>> {
    if node.persistence.saver.running {
        return None;
    }
    let (path, shared, changes) = (
        Path::new(&node.settings.dir).join(&node.settings.dbfilename),
        node.shared,
        node.store.journal.changes,
    );
    let name = path.display().to_string();
    let saving = snapshot::start(node, move |snapshot| {
        snapshot.write_to(Draft::create(slotwise_host::disk::disk(), &path)?)?.publish(&path)
    })?;
    let saver = &mut node.persistence.saver;
    (saver.running, saver.scheduled, saver.last_start) = (true, false, Instant::now());
    Some(slotwise_host::task::spawn_awaitable(async move {
        let outcome = saving.await.map_err(|error| format!("cannot write {name}: {error}"));
        shared.with(|node| {
            let saver = &mut node.persistence.saver;
            (saver.running, saver.failure, saver.last_duration) =
                (false, outcome.clone().err(), Some(saver.last_start.elapsed()));
            match &outcome {
                Ok(()) => {
                    (saver.saved_changes, saver.last_success, saver.saves) =
                        (changes, clock::unix_seconds(), saver.saves + 1);
                    info!("Saved a snapshot in {name}");
                }
                Err(error) => error!("The snapshot was not saved: {error}"),
            }
        });
        outcome
    }))
}

/// Saves the data as it is now or later, after any save that is under way.
pub async fn save_now(shared: Shared) -> Result<(), String> {
    loop {
        match shared.with(start) {
            Some(saving) => return saving.await,
            None => slotwise_host::time::sleep(Duration::from_millis(5)).await,
        }
    }
}

pub fn tick(node: &mut Node) {
    let saver = &node.persistence.saver;
    let (changes, seconds) = (
        node.store.journal.changes - saver.saved_changes,
        (clock::unix_seconds() - saver.last_success).max(0) as u64,
    );
    let due = match saver.failure {
        // Writes may be refused until a save succeeds, and then no save point would ever be reached.
        Some(_) => !node.settings.save.is_empty() && saver.last_start.elapsed() >= RETRY,
        None => node
            .settings
            .save
            .iter()
            .any(|point| changes >= point.changes && seconds > point.seconds),
    };
    if due || saver.scheduled {
        start(node);
    }
}

pub fn save(node: &mut Node, client: Handle, _: Args, _: &mut Reply) -> Outcome {
    let saving = save_now(node.shared);
    defer(node, client, async { saving.await.map_err(|error| format!("ERR {error}")) });
    Ok(())
}

pub fn bgsave(node: &mut Node, _: Handle, args: Args, reply: &mut Reply) -> Outcome {
    let mut options = Options::new(&args[1..]);
    options.accept("schedule");
    options.end()?;
    if node.persistence.saver.running {
        return Err(BUSY);
    }
    node.persistence.saver.scheduled = true;
    reply.simple(if start(node).is_some() {
        "Background saving started"
    } else {
        "Background saving scheduled"
    });
    Ok(())
}

pub fn lastsave(node: &mut Node, _: Handle, _: Args, reply: &mut Reply) -> Outcome {
    reply.int(node.persistence.saver.last_success);
    Ok(())
}

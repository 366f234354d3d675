//! When a snapshot is due, and how the last one went.

use std::time::Duration;

use slotwise_commands::{Outcome, Store};
use slotwise_host::{Instant, time};
use slotwise_resp::Reply;
use slotwise_settings::Settings;

use crate::fields::Fields;

const RETRY: Duration = Duration::from_secs(5);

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
        let (last_start, last_success) = (Instant::now(), time::unix_seconds());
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

    pub fn is_running(&self) -> bool {
        self.running
    }

    pub fn begin(&mut self) {
        (self.running, self.scheduled, self.last_start) = (true, false, Instant::now());
    }

    /// `changes` is their count when the snapshot was taken.
    pub fn end(&mut self, changes: u64, failure: Option<String>) {
        if failure.is_none() {
            (self.saved_changes, self.last_success) = (changes, time::unix_seconds());
            self.saves += 1;
        }
        (self.running, self.failure) = (false, failure);
        self.last_duration = Some(self.last_start.elapsed());
    }
}

pub fn lastsave(saver: &Saver, reply: &mut Reply) -> Outcome {
    reply.int(saver.last_success);
    Ok(())
}

pub fn is_due(saver: &Saver, store: &Store, settings: &Settings) -> bool {
    let (changes, seconds) = (
        store.journal.changes - saver.saved_changes,
        (time::unix_seconds() - saver.last_success).max(0) as u64,
    );
    let due = match saver.failure {
        // Writes may be refused until a save succeeds, and then no save point would ever be reached.
        Some(_) => !settings.save.is_empty() && saver.last_start.elapsed() >= RETRY,
        None => {
            settings.save.iter().any(|point| changes >= point.changes && seconds > point.seconds)
        }
    };
    due || saver.scheduled
}

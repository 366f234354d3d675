//! The data thread's side of the AOF: it gathers commands for the writer, and follows its progress.

mod notes;
mod rewrite;
mod unsynced;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use slotwise_host::Instant;
use slotwise_settings::AppendFsync;
use slotwise_storage::Draft;
use slotwise_storage::aof::{Mark, Progress, Writer};
use tokio::sync::Notify;
use tracing::{error, info};

use self::unsynced::Unsynced;
use crate::fields::Fields;
use crate::history::origin::Origin;

pub enum Durability {
    Reached,
    Pending,
    /// It cannot be known when, or whether, the change will be as safe as was promised.
    Failed,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Off,
    /// The files do not lead to the data until a fresh rewrite has finished.
    Starting,
    On,
}

/// Makes the draft of a new base, on any thread.
pub type NewBase = Arc<dyn Fn() -> io::Result<Draft> + Send + Sync>;

/// What the writer has achieved since the last exchange.
#[derive(Default)]
pub struct Advance {
    /// Whether replies that wait for the AOF may have their answer.
    pub frees_replies: bool,
    pub synced_more: bool,
}

struct Files {
    writer: Writer,
    new_base: NewBase,
}

#[derive(Default)]
pub struct Aof {
    state: State,
    files: Option<Files>,
    /// Commands that the writer has not been given yet.
    gathered: Vec<u8>,
    position: u64,
    /// The position after the last command.
    changed: u64,
    /// The place in the history that the files were last told.
    noted: Option<Origin>,
    /// The offset that a load would count to, from that place on.
    reckoned: u64,
    progress: Progress,
    pub unsynced: Unsynced,
    /// Why an fsync failed. The file may have holes, so only a fresh rewrite mends that.
    spoiled: Option<String>,
    /// Rung when there are commands to hand over, and when the writer has made progress.
    pub bell: Arc<Notify>,
    /// The size after the last rewrite or load, and the position then.
    base: (u64, u64),
    rewriting_since: Option<Instant>,
    scheduled: bool,
    /// Rises when the data is replaced, which makes a rewrite that is under way worthless.
    generation: u64,
    failure: Option<(Instant, String)>,
    last_duration: Option<Duration>,
    rewrites: u64,
}

impl Aof {
    pub fn is_on(&self) -> bool {
        self.state != State::Off
    }

    pub fn compact_soon(&mut self) {
        self.scheduled |= self.is_on();
    }

    pub fn is_open(&self) -> bool {
        self.files.is_some()
    }

    #[inline]
    pub fn changed(&self) -> u64 {
        self.changed
    }

    #[inline]
    pub fn unwritten(&self) -> usize {
        (self.position - self.progress.written.position) as usize
    }

    #[inline]
    fn gather(&mut self, bytes: &[u8]) {
        self.gathered.extend_from_slice(bytes);
        self.position += bytes.len() as u64;
    }

    /// Whether a reply may show the changes up to a position. Only `always` promises so much that
    /// it cannot be given when the disk fails.
    #[inline]
    pub fn durability(&self, position: u64, policy: AppendFsync) -> Durability {
        let is_strict = policy == AppendFsync::Always;
        if !self.is_on() || position == 0 {
            return Durability::Reached;
        }
        let is_reached = if is_strict {
            self.has_synced(position)
        } else {
            position <= self.progress.written.position
        };
        match self.error().is_some() || is_strict && self.cannot_start().is_some() {
            _ if is_reached => Durability::Reached,
            false => Durability::Pending,
            true if is_strict => Durability::Failed,
            true => Durability::Reached,
        }
    }

    #[inline]
    fn error(&self) -> Option<&str> {
        self.spoiled.as_deref().or(self.progress.error())
    }

    fn cannot_start(&self) -> Option<&str> {
        Some(&self.failure.as_ref().filter(|_| self.state == State::Starting)?.1)
    }

    #[inline]
    pub fn refusal(&self) -> Option<String> {
        self.error()
            .or_else(|| self.cannot_start())
            .filter(|_| self.is_on())
            .map(|cause| format!("MISCONF Errors writing to the AOF file: {cause}"))
    }

    pub fn has_synced(&self, position: u64) -> bool {
        self.state == State::On && position <= self.progress.synced.position
    }

    /// How much of the replication stream, which has reached `offset`, is safe on disk.
    pub fn synced_offset(&self, offset: u64) -> Option<u64> {
        (self.state == State::On).then(|| {
            if self.has_synced(self.changed) {
                offset
            } else {
                self.progress.synced.replication_offset.min(offset)
            }
        })
    }

    fn size(&self) -> u64 {
        self.base.0 + self.position - self.base.1
    }

    pub fn report(&self, fields: &mut Fields) {
        let status = |failed: bool| if failed { "err" } else { "ok" };
        fields
            .flag("aof_enabled", self.is_on())
            .flag("aof_rewrite_in_progress", self.rewriting_since.is_some())
            .flag("aof_rewrite_scheduled", self.scheduled)
            .add(
                "aof_last_rewrite_time_sec",
                self.last_duration.map_or(-1, |duration| duration.as_secs() as i64),
            )
            .add(
                "aof_current_rewrite_time_sec",
                self.rewriting_since.map_or(-1, |since| since.elapsed().as_secs() as i64),
            )
            .add("aof_last_bgrewrite_status", status(self.failure.is_some()))
            .add("aof_rewrites", self.rewrites)
            .add("aof_last_write_status", status(self.error().or(self.cannot_start()).is_some()));
        if self.is_on() {
            fields
                .add("aof_current_size", self.size())
                .add("aof_base_size", self.base.0)
                .add("aof_buffer_length", self.unwritten());
        }
    }

    pub fn attach(&mut self, writer: Writer, new_base: NewBase) {
        self.files = Some(Files { writer, new_base });
    }

    pub fn writer(&self) -> Option<&Writer> {
        self.files.as_ref().map(|files| &files.writer)
    }

    /// Goes on with files of these sizes, the base first, which have just been loaded.
    pub fn resume(&mut self, sizes: &[u64]) {
        // What follows the base counts as growth, or frequent restarts would put off rewrites for ever.
        self.position = sizes[1..].iter().sum();
        (self.state, self.base) = (State::On, (sizes[0], 0));
        let mark = Mark { position: self.position, replication_offset: 0 };
        self.writer().into_iter().for_each(|writer| writer.append(Vec::new(), mark));
        (self.progress.written.position, self.changed) = (self.position, self.position);
        // What was loaded may not have been synced before the process ended.
        self.writer().into_iter().for_each(|writer| writer.sync(drop));
    }

    /// Hands over the gathered commands, which end at this offset in the history.
    pub fn exchange(&mut self, replication_offset: u64) -> Advance {
        let Some(Files { writer, .. }) = &self.files else { return Advance::default() };
        if !self.gathered.is_empty() {
            writer.append(
                std::mem::take(&mut self.gathered),
                Mark { position: self.position, replication_offset },
            );
        }
        let mut progress = writer.progress();
        progress.written = progress.written.max(self.progress.written);
        match (self.progress.error(), progress.error()) {
            (None, Some(cause)) => {
                error!("Cannot write to the AOF: {cause}. Writes are refused until that is mended")
            }
            (Some(_), None) => info!("The AOF can be written again"),
            _ => {}
        }
        let synced_more = progress.synced != self.progress.synced;
        let reached_further = synced_more || progress.written != self.progress.written;
        let is_spoiled = progress.failed_syncs != self.progress.failed_syncs;
        self.progress = progress;
        if is_spoiled && self.is_on() {
            self.spoil(self.progress.sync_error.clone());
        }
        if self.state == State::On {
            self.unsynced.note_synced(self.progress.synced.position);
        }
        Advance { frees_replies: reached_further || self.error().is_some(), synced_more }
    }

    /// The system may have dropped what it could not sync, and a later fsync would not say so.
    pub fn spoil(&mut self, cause: String) {
        error!("Cannot sync the AOF: {cause}. Writes are refused until it has been written anew");
        let failure = self.spoiled.is_some().then(|| (Instant::now(), cause.clone()));
        self.give_up_files(true);
        (self.spoiled, self.failure) = (Some(cause), failure);
    }

    /// Stops using the present files. If the AOF is to be on, a fresh rewrite is scheduled.
    pub fn reset(&mut self, on: bool) {
        self.give_up_files(on);
        self.unsynced.lose_track(self.position);
    }

    fn give_up_files(&mut self, on: bool) {
        self.noted = None;
        self.spoiled.take_if(|_| !on);
        // The data that the fresh base will hold is no safer than a change.
        self.position += 1;
        self.changed = self.position;
        let mark = Mark { position: self.position, replication_offset: 0 };
        if let Some(Files { writer, .. }) = &self.files {
            writer.append(std::mem::take(&mut self.gathered), mark);
            writer.suspend();
        } else {
            self.progress.written = mark;
        }
        self.state = if on { State::Starting } else { State::Off };
        (self.scheduled, self.generation, self.failure) = (on, self.generation + 1, None);
    }

    /// Whether the files lead to the data, or why they cannot. None until a rewrite has told.
    pub fn leads_to_data(&self) -> Option<Result<bool, String>> {
        match self.state {
            State::Starting => self.failure.as_ref().map(|(_, cause)| Err(cause.clone())),
            state => Some(Ok(state == State::On)),
        }
    }
}

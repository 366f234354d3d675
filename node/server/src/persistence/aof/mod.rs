//! The data thread's side of the AOF: it gathers commands for the writer, and follows its progress.

mod rewrite;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use rewrite::{bgrewriteaof, tick};
use slotwise_settings::{AppendFsync, Settings};
use slotwise_storage::Draft;
use slotwise_storage::aof::{Folder, Mark, Progress, Writer};
use tokio::sync::{Notify, oneshot};

use super::update_recording;
use crate::admin::Fields;
use crate::prelude::*;
use crate::replication;
use crate::system::task::until;

pub enum Durability {
    Reached,
    Pending,
    Failed(String),
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Off,
    /// The files do not lead to the data until a fresh rewrite has finished.
    Starting,
    On,
}

struct Files {
    writer: Writer,
    new_base: Arc<dyn Fn() -> io::Result<Draft> + Send + Sync>,
}

#[derive(Default)]
pub struct Aof {
    state: State,
    files: Option<Files>,
    /// Commands that the writer has not been given yet.
    gathered: Vec<u8>,
    position: u64,
    progress: Progress,
    /// Rung when there are commands to hand over, and when the writer has made progress.
    bell: Arc<Notify>,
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
    pub fn position(&self) -> u64 {
        self.position
    }

    #[inline]
    pub fn unwritten(&self) -> usize {
        (self.position - self.progress.written.position) as usize
    }

    #[inline]
    pub fn append(&mut self, commands: &[u8]) {
        if self.is_on() {
            if self.gathered.is_empty() {
                self.bell.notify_one();
            }
            self.gathered.extend_from_slice(commands);
            self.position += commands.len() as u64;
        }
    }

    #[inline]
    pub fn durability(&self, position: u64, policy: AppendFsync) -> Durability {
        let reached = if policy == AppendFsync::Always {
            self.progress.synced
        } else {
            self.progress.written
        };
        if position <= reached.position || !self.is_on() {
            return Durability::Reached;
        }
        self.refusal().map_or(Durability::Pending, Durability::Failed)
    }

    #[inline]
    pub fn refusal(&self) -> Option<String> {
        self.progress
            .error()
            .filter(|_| self.is_on())
            .map(|cause| format!("MISCONF Errors writing to the AOF file: {cause}"))
    }

    pub fn has_synced(&self, position: u64) -> bool {
        self.state == State::On && position <= self.progress.synced.position
    }

    /// How much of the replication stream, which has reached `offset`, is safe on disk.
    pub fn synced_offset(&self, offset: u64) -> Option<u64> {
        (self.state == State::On).then(|| {
            if self.has_synced(self.position) {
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
            .add("aof_last_write_status", status(self.progress.error().is_some()));
        if self.is_on() {
            fields
                .add("aof_current_size", self.size())
                .add("aof_base_size", self.base.0)
                .add("aof_buffer_length", self.unwritten());
        }
    }
}

pub fn folder(settings: &Settings) -> io::Result<Folder> {
    Folder::open(
        slotwise_host::disk::disk(),
        Path::new(&settings.dir).join(&settings.appenddirname),
        &settings.appendfilename,
    )
}

/// Starts the writer, if that has not been done.
pub fn open(node: &mut Node) -> io::Result<()> {
    if node.persistence.aof.is_open() {
        Ok(())
    } else {
        start_writer(node, folder(&node.settings)?)
    }
}

/// Goes on with the files that have just been loaded.
pub fn resume(node: &mut Node, mut folder: Folder) -> io::Result<()> {
    folder.resume()?;
    let size = |file: &PathBuf| slotwise_host::disk::disk().size(file).unwrap_or(0);
    let sizes: Vec<_> = folder.files().iter().map(size).collect();
    start_writer(node, folder)?;
    let aof = &mut node.persistence.aof;
    // What follows the base counts as growth, or frequent restarts would put off rewrites for ever.
    aof.position = sizes[1..].iter().sum();
    (aof.state, aof.base) = (State::On, (sizes[0], 0));
    aof.files.iter().for_each(|files| {
        files.writer.append(Vec::new(), Mark { position: aof.position, replication_offset: 0 })
    });
    aof.progress.written.position = aof.position;
    update_recording(node);
    Ok(())
}

fn start_writer(node: &mut Node, folder: Folder) -> io::Result<()> {
    let (bell, shared, new_base) =
        (Arc::clone(&node.persistence.aof.bell), node.shared, Arc::new(folder.base_drafter()));
    let ring = Arc::clone(&bell);
    node.persistence.aof.files = Some(Files {
        writer: Writer::start(folder, node.settings.appendfsync, move || ring.notify_one())?,
        new_base,
    });
    slotwise_host::task::spawn(async move {
        loop {
            bell.notified().await;
            shared.with(exchange);
        }
    });
    Ok(())
}

/// Hands over the gathered commands, and wakes whoever waits for earlier ones.
fn exchange(node: &mut Node) {
    let aof = &mut node.persistence.aof;
    let Some(Files { writer, .. }) = &aof.files else { return };
    if !aof.gathered.is_empty() {
        writer.append(
            std::mem::take(&mut aof.gathered),
            Mark { position: aof.position, replication_offset: node.replication.offset() },
        );
    }
    let mut progress = writer.progress();
    progress.written = progress.written.max(aof.progress.written);
    match (aof.progress.error(), progress.error()) {
        (None, Some(cause)) => {
            error!("Cannot write to the AOF: {cause}. Writes are refused until that is mended")
        }
        (Some(_), None) => info!("The AOF can be written again"),
        _ => {}
    }
    let synced_more = progress.synced != aof.progress.synced;
    if synced_more || progress.written != aof.progress.written || progress.error().is_some() {
        node.clients.release();
    }
    aof.progress = progress;
    if synced_more {
        replication::aof_advanced(node);
    }
}

/// Follows `appendonly` and `appendfsync`.
pub fn reconfigure(node: &mut Node) {
    node.persistence
        .aof
        .files
        .iter()
        .for_each(|files| files.writer.set_policy(node.settings.appendfsync));
    if node.settings.appendonly != node.persistence.aof.is_on() && node.persistence.has_started {
        restart(node);
    }
}

/// Stops using the present files, which no longer lead to the data, and starts anew if the AOF is on.
pub fn restart(node: &mut Node) {
    exchange(node);
    let aof = &mut node.persistence.aof;
    aof.files.iter().for_each(|files| files.writer.suspend());
    aof.state = if node.settings.appendonly { State::Starting } else { State::Off };
    (aof.scheduled, aof.generation, aof.failure) =
        (node.settings.appendonly, aof.generation + 1, None);
    update_recording(node);
    if node.persistence.aof.scheduled && !node.replication.dropped_its_data() {
        rewrite::start(node);
    }
}

type Done = Box<dyn FnOnce(io::Result<()>) + Send>;

async fn ask_writer(shared: Shared, ask: impl FnOnce(&Writer, Done)) -> io::Result<()> {
    let (sender, answer) = oneshot::channel();
    shared.with(|node| {
        exchange(node);
        node.persistence
            .aof
            .files
            .as_ref()
            .map(|files| ask(&files.writer, Box::new(|outcome| drop(sender.send(outcome)))))
    });
    answer.await.map_err(io::Error::other)?
}

/// Waits until the files hold all the data, on disk.
pub async fn settle(shared: Shared) -> Result<(), String> {
    until(shared, |node| {
        node.persistence.aof.state != State::Starting || node.persistence.aof.failure.is_some()
    })
    .await;
    match shared.with(|node| (node.persistence.aof.state, node.persistence.aof.failure.clone())) {
        (State::On, _) => ask_writer(shared, |writer, done| writer.sync(done))
            .await
            .map_err(|error| error.to_string()),
        (State::Starting, Some((_, cause))) => Err(cause),
        _ => Ok(()),
    }
    .map_err(|cause| format!("cannot write the AOF: {cause}"))
}

/// Ends the AOF with a note of the replication offset, so that a restart needs no full sync.
pub async fn close(shared: Shared) -> Result<(), String> {
    if shared.with(|node| node.replication.dropped_its_data()) {
        return Ok(());
    }
    settle(shared).await?;
    shared.with(|node| {
        node.replication
            .origin()
            .map(|origin| node.persistence.aof.append(origin.annotation().as_bytes()))
    });
    settle(shared).await
}

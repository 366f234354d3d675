//! The threads that write and sync the AOF. All that has queued up is written, and under
//! `appendfsync always` synced, in one go.

use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::Duration;

use slotwise_host::disk::File;
use slotwise_host::thread;
use slotwise_settings::AppendFsync;
use tokio::sync::mpsc;

use super::{Folder, Rewrite};
use crate::Draft;

const RETRY: Duration = Duration::from_millis(100);

/// A point in the stream of commands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Mark {
    /// Bytes appended before it.
    pub position: u64,
    pub replication_offset: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Progress {
    pub written: Mark,
    pub synced: Mark,
    write_error: Option<String>,
    /// After one, `synced` stands still until the file is given up.
    pub failed_syncs: u64,
    /// Why the last of them failed.
    pub sync_error: String,
    is_spoiled: bool,
    is_syncing: bool,
}

impl Progress {
    /// Why the disk is not taking commands. They are kept, and tried again.
    pub fn error(&self) -> Option<&str> {
        self.write_error.as_deref()
    }
}

type Done = Box<dyn FnOnce(io::Result<()>) + Send>;

enum Job {
    Append(Vec<u8>, Mark),
    SetPolicy(AppendFsync),
    Begin(Rewrite),
    Finish(Draft, Done),
    Sync(Done),
    Suspend,
}

struct Shared {
    progress: Mutex<Progress>,
    /// What the next periodic sync is to cover.
    unsynced: Mutex<Option<(Arc<dyn File>, Mark)>>,
    on_progress: Box<dyn Fn() + Send + Sync>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shared {
    /// The system reports a failure to one caller only, so two syncs must not overlap.
    fn await_turn(&self) -> MutexGuard<'_, Progress> {
        loop {
            match lock(&self.progress) {
                progress if !progress.is_syncing => return progress,
                progress => drop(progress),
            }
            thread::sleep(Duration::from_millis(1));
        }
    }

    fn sync(&self, file: Option<&Arc<dyn File>>, mark: Mark) -> io::Result<()> {
        let mut progress = self.await_turn();
        if progress.is_spoiled {
            return Err(io::Error::other(progress.sync_error.clone()));
        }
        progress.is_syncing = true;
        drop(progress);
        let outcome = file.map_or(Ok(()), |file| file.sync());
        let mut progress = lock(&self.progress);
        (progress.is_syncing, progress.is_spoiled) = (false, outcome.is_err());
        match &outcome {
            Ok(()) => progress.synced = progress.synced.max(mark),
            Err(error) => {
                (progress.failed_syncs, progress.sync_error) =
                    (progress.failed_syncs + 1, error.to_string())
            }
        }
        outcome
    }
}

/// Jobs are done in the order in which they are given.
pub struct Writer {
    jobs: mpsc::UnboundedSender<Job>,
    shared: Arc<Shared>,
}

impl Writer {
    pub fn start(
        folder: Folder,
        policy: AppendFsync,
        on_progress: impl Fn() + Send + Sync + 'static,
    ) -> io::Result<Writer> {
        let shared = Arc::new(Shared {
            progress: Mutex::default(),
            unsynced: Mutex::default(),
            on_progress: Box::new(on_progress),
        });
        let (jobs, queue) = mpsc::unbounded_channel();
        let periodic = Arc::downgrade(&shared);
        let worker = Worker {
            folder,
            policy,
            shared: Arc::clone(&shared),
            unwritten: Vec::new(),
            mark: Mark::default(),
            refusal: None,
        };
        thread::start("aof-write", move || worker.run(queue))?;
        thread::start("aof-sync", move || sync_every_second(&periodic))?;
        Ok(Writer { jobs, shared })
    }

    pub fn progress(&self) -> Progress {
        lock(&self.shared.progress).clone()
    }

    pub fn append(&self, commands: Vec<u8>, end: Mark) {
        self.send(Job::Append(commands, end));
    }

    pub fn set_policy(&self, policy: AppendFsync) {
        self.send(Job::SetPolicy(policy));
    }

    /// If this fails, so does the matching `finish_rewrite`.
    pub fn begin_rewrite(&self, rewrite: Rewrite) {
        self.send(Job::Begin(rewrite));
    }

    pub fn finish_rewrite(&self, base: Draft, done: impl FnOnce(io::Result<()>) + Send + 'static) {
        self.send(Job::Finish(base, Box::new(done)));
    }

    pub fn sync(&self, done: impl FnOnce(io::Result<()>) + Send + 'static) {
        self.send(Job::Sync(Box::new(done)));
    }

    /// Syncs and closes the file. What follows is dropped until a fresh rewrite begins.
    pub fn suspend(&self) {
        self.send(Job::Suspend);
    }

    fn send(&self, job: Job) {
        self.jobs.send(job).expect("the thread lives as long as the writer");
    }
}

/// It has a thread of its own, so that a slow sync holds up no write.
fn sync_every_second(shared: &Weak<Shared>) {
    loop {
        thread::sleep(Duration::from_secs(1));
        let Some(shared) = shared.upgrade() else { return };
        let Some((file, mark)) = lock(&shared.unsynced).take() else { continue };
        let _ = shared.sync(Some(&file), mark);
        (shared.on_progress)();
    }
}

struct Worker {
    folder: Folder,
    policy: AppendFsync,
    shared: Arc<Shared>,
    unwritten: Vec<u8>,
    /// The end of `unwritten`.
    mark: Mark,
    /// Why the latest rewrite could not begin.
    refusal: Option<io::Error>,
}

impl Worker {
    fn run(mut self, mut queue: mpsc::UnboundedReceiver<Job>) {
        let mut failing = false;
        loop {
            match thread::wait_for(if failing { RETRY } else { Duration::MAX }, queue.recv()) {
                Some(Some(first)) => std::iter::once(first)
                    .chain(std::iter::from_fn(|| queue.try_recv().ok()).take(1024))
                    .for_each(|job| self.handle(job)),
                None => {}
                Some(None) => return,
            }
            failing = self.flush(self.policy == AppendFsync::Always || failing).is_err()
                && !self.unwritten.is_empty();
            (self.shared.on_progress)();
        }
    }

    fn handle(&mut self, job: Job) {
        match job {
            Job::Append(commands, end) if self.unwritten.is_empty() => {
                (self.unwritten, self.mark) = (commands, end)
            }
            Job::Append(commands, end) => {
                self.unwritten.extend(commands);
                self.mark = end;
            }
            Job::SetPolicy(policy) => self.policy = policy,
            Job::Begin(rewrite) => {
                if rewrite == Rewrite::Fresh {
                    self.handle(Job::Suspend);
                }
                self.refusal =
                    self.flush(true).and_then(|()| self.folder.begin_rewrite(rewrite)).err();
            }
            Job::Finish(base, done) => {
                let ready = self.refusal.take().map_or_else(|| self.flush(true), Err);
                done(ready.and_then(|()| self.folder.finish_rewrite(base)));
            }
            Job::Sync(done) => done(self.flush(true)),
            Job::Suspend => {
                let _ = self.flush(true);
                self.folder.suspend();
                *lock(&self.shared.unsynced) = None;
                if std::mem::take(&mut self.shared.await_turn().is_spoiled) {
                    self.folder.mark_as_spoiled();
                }
            }
        }
    }

    fn flush(&mut self, sync: bool) -> io::Result<()> {
        let outcome = self.write();
        let mut progress = lock(&self.shared.progress);
        progress.write_error = outcome.as_ref().err().map(ToString::to_string);
        outcome?;
        progress.written = self.mark;
        let settled = progress.synced == self.mark && !progress.is_spoiled;
        drop(progress);
        if sync && !settled {
            self.shared.sync(self.folder.file(), self.mark)?;
        } else if !settled && self.policy == AppendFsync::Everysec {
            *lock(&self.shared.unsynced) =
                self.folder.file().map(|file| (Arc::clone(file), self.mark));
        }
        Ok(())
    }

    fn write(&mut self) -> io::Result<()> {
        while let Some(file) = self.folder.file().filter(|_| !self.unwritten.is_empty()) {
            match file.append(&self.unwritten) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => drop(self.unwritten.drain(..written)),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.unwritten = Vec::new();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use slotwise_host::disk::Disk;

    use super::*;
    use crate::volatile::Volatile;

    struct Fixture {
        disk: Volatile,
        writer: Writer,
        progressed: mpsc::Receiver<()>,
    }

    impl Fixture {
        fn new(policy: AppendFsync) -> Fixture {
            let (disk, (sender, progressed)) = (Volatile::default(), mpsc::channel());
            let mut folder = Folder::open(disk.handle(), "/".into(), "log").unwrap();
            folder.resume().unwrap();
            Fixture {
                disk,
                writer: Writer::start(folder, policy, move || _ = sender.send(())).unwrap(),
                progressed,
            }
        }

        fn wait_until(&self, condition: impl Fn(&Progress) -> bool) {
            while !condition(&self.writer.progress()) {
                self.progressed.recv_timeout(Duration::from_secs(120)).unwrap();
            }
        }

        fn durable(&self) -> Vec<u8> {
            self.disk.power_cuts()[0].read("/log.1.incr.aof".as_ref()).unwrap()
        }
    }

    const END: Mark = Mark { position: 200, replication_offset: 7 };

    #[test]
    fn what_is_reported_as_synced_survives_a_power_cut() {
        for policy in [AppendFsync::Always, AppendFsync::Everysec] {
            let fixture = Fixture::new(policy);
            fixture.writer.append(vec![1; 200], END);
            fixture.wait_until(|progress| progress.synced == END);
            assert_eq!(fixture.durable(), [1; 200]);
        }
    }

    #[test]
    fn without_a_policy_nothing_is_synced() {
        let fixture = Fixture::new(AppendFsync::No);
        fixture.writer.append(vec![1; 200], END);
        fixture.wait_until(|progress| progress.written == END);
        assert_eq!(
            (fixture.writer.progress().synced, fixture.durable()),
            (Mark::default(), Vec::new())
        );
    }

    #[test]
    fn a_write_that_the_disk_cut_short_is_finished_when_there_is_room() {
        let (fixture, bytes) = (Fixture::new(AppendFsync::Always), Vec::from_iter(0..200));
        fixture.disk.fail_after(1);
        fixture.writer.append(bytes.clone(), END);
        fixture.wait_until(|progress| progress.error().is_some());
        assert_eq!(fixture.writer.progress().written, Mark::default());
        fixture.disk.fail_after(usize::MAX);
        fixture.wait_until(|progress| progress.synced == END && progress.error().is_none());
        assert_eq!(fixture.durable(), bytes);
    }
}

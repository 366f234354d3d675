//! Chooses the files that the node starts from, and loads them.

use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use slotwise_host::disk::{Reader, disk};
use slotwise_host::{Instant, thread};
use slotwise_storage::aof::Folder;
use tracing::{info, warn};

use super::{aof, aside, replay, saver};
use crate::execution::consequences::{settle, update_recording};
use crate::execution::roles;
use crate::history::origin::Origin;
use crate::node::Shared;
use crate::persistence::dataset::{self, Loader};
use crate::persistence::loading::Loading;
use crate::persistence::recovery::{self, Place};
use crate::system::random_hex;

struct Counted(Reader, Arc<AtomicU64>);

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&bytes| _ = self.1.fetch_add(bytes as u64, Relaxed))
    }
}

/// Returns where the snapshot stands in replication, and where in the file it ends.
pub async fn load_snapshot(shared: Shared, path: PathBuf) -> Result<(Place, u64), String> {
    let (loader, done) = shared.with(|node| {
        (
            Loader::of(&node.store, &node.settings),
            Arc::clone(&node.persistence.loading.get_or_insert_default().done),
        )
    });
    let reading = thread::run("load", move || {
        loader.read(BufReader::with_capacity(
            256 * 1024,
            Counted(Reader::new(disk().open_to_read(&path)?, 0), done),
        ))
    });
    let mut dataset = reading.await.map_err(|error| error.to_string())?;
    let found = (Place::at(dataset.origin.take()), dataset.bytes);
    shared.with(|node| roles::replace_data(node, dataset)).map(|()| found)
}

async fn load_files(
    shared: Shared,
    files: &[PathBuf],
    as_aof: bool,
) -> Result<Option<Origin>, String> {
    let total = files.iter().filter_map(|file| disk().size(file).ok()).sum();
    shared.with(|node| node.persistence.loading = Some(Loading::of(total)));
    let (started, mut place) = (Instant::now(), Place::default());
    for (index, file) in files.iter().enumerate() {
        let loaded = match as_aof {
            true => replay::replay(shared, file, place, index + 1 == files.len()).await,
            false => load_snapshot(shared, file.clone()).await.map(|(place, _)| place),
        };
        place = loaded.map_err(|error| format!("cannot load {}: {error}", file.display()))?;
    }
    shared.with(|node| {
        node.persistence.saver.saved_changes = node.store.journal.changes;
        info!(
            "Loaded {} keys in {:.3} seconds",
            node.store.keyspace.len(),
            started.elapsed().as_secs_f64()
        );
    });
    Ok(place.into_origin(random_hex(40)))
}

pub async fn load_at_start(shared: Shared) -> Result<Option<Origin>, String> {
    let settings = shared.with(|node| Arc::clone(&node.settings));
    let existing =
        |name: &str| Some(Path::new(&settings.dir).join(name)).filter(|path| disk().may_have(path));
    let folder =
        settings.appendonly.then(|| aof::folder(&settings)).transpose().map_err(unusable)?;
    if let Some(folder) = folder.filter(|folder| !folder.files().is_empty()) {
        let origin = load_files(shared, &folder.files(), true).await?;
        if let Some(snapshot) = existing(&settings.dbfilename)
            && is_later(snapshot.clone(), &folder, origin.as_ref()).await
        {
            return prefer_snapshot(shared, snapshot).await;
        }
        return shared
            .with(|node| {
                aof::resume(
                    node.shared,
                    &node.moves,
                    &node.history,
                    &mut node.persistence.aof,
                    &mut node.store,
                    &node.settings,
                    folder,
                )
            })
            .map(|()| origin)
            .map_err(unusable);
    }
    // An AOF that is new starts from whatever there is: the single file of Redis 6, or a snapshot.
    let origin = match (
        existing(&settings.appendfilename).filter(|_| settings.appendonly),
        existing(&settings.dbfilename),
    ) {
        (Some(single), _) => load_files(shared, &[single], true).await?,
        (None, Some(snapshot)) => load_files(shared, &[snapshot], false).await?,
        (None, None) => None,
    };
    if settings.appendonly {
        start_aof(shared).await?;
    }
    Ok(origin)
}

fn unusable(error: io::Error) -> String {
    format!("cannot use the AOF: {error}")
}

async fn start_aof(shared: Shared) -> Result<(), String> {
    shared
        .with(|node| {
            aof::open(node.shared, &mut node.persistence.aof, &node.settings)
                .map(|()| aof::restart(node))
        })
        .map_err(unusable)?;
    aof::sync(shared).await
}

/// Whether the node went on without its AOF, and saved this snapshot then.
async fn is_later(snapshot: PathBuf, folder: &Folder, aof: Option<&Origin>) -> bool {
    let Some((aof, fingerprint)) = aof.zip(folder.fingerprint().ok().flatten()) else {
        return false;
    };
    let reading = thread::run("load", move || {
        let file = Reader::new(disk().open_to_read(&snapshot)?, 0);
        dataset::origin_beside(BufReader::new(file), &fingerprint)
    });
    reading.await.ok().flatten().is_some_and(|snapshot| recovery::is_later(&snapshot, aof))
}

/// Replaces what an outdated AOF held, which is set aside in case a person had put it there.
async fn prefer_snapshot(shared: Shared, snapshot: PathBuf) -> Result<Option<Origin>, String> {
    warn!(
        "The AOF is older than {}, which was saved while it was off. Loading that instead",
        snapshot.display()
    );
    aside::start(shared).await;
    super::until(shared, |node| !node.persistence.aside.is_writing()).await;
    if !shared.with(|node| node.store.keyspace.is_empty() || node.persistence.aside.has_a_copy()) {
        return Err(format!(
            "the AOF is older than {}, and its data cannot be set aside. Make room, or remove the one that is not wanted",
            snapshot.display()
        ));
    }
    empty(shared)?;
    let origin = load_files(shared, &[snapshot], false).await?;
    start_aof(shared).await.map(|()| origin)
}

fn empty(shared: Shared) -> Result<(), String> {
    shared.with(|node| {
        let nothing = Loader::of(&node.store, &node.settings).nothing();
        node.persistence.aside.data_replaced();
        roles::replace_data(node, nothing)
    })
}

pub enum Reload {
    Snapshot { saves: bool },
    Aof,
}

/// For DEBUG. Nothing that is loaded is recorded or replicated.
pub async fn reload(shared: Shared, source: Reload) -> Result<(), String> {
    let settings = shared.with(|node| {
        // What a primary sent meanwhile would be applied to the data that is about to be replaced.
        roles::suspend(node);
        node.persistence.loading = Some(Loading::default());
        node.store.journal.recording = false;
        Arc::clone(&node.settings)
    });
    let outcome = async {
        let Reload::Snapshot { saves } = source else {
            aof::sync(shared).await?;
            let files = aof::folder(&settings).map_err(|error| error.to_string())?.files();
            empty(shared)?;
            return load_files(shared, &files, true).await;
        };
        if saves {
            saver::save_now(shared).await?;
        }
        load_files(shared, &[Path::new(&settings.dir).join(&settings.dbfilename)], false).await
    };
    let outcome = outcome.await;
    shared.with(|node| {
        node.persistence.loading = None;
        if !node.shutdown.is_under_way() {
            node.replication.resume();
        }
        update_recording(&node.moves, &node.history, &node.persistence.aof, &mut node.store);
        settle(node);
    });
    outcome.map(drop).map_err(|error| format!("ERR {error}"))
}

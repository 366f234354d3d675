//! Holds the certificates in use, and replaces them when the settings or the files change.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, Once, PoisonError};
use std::time::Duration;
use std::{io, thread};

use slotwise_settings::Settings;
use tracing::{info, warn};

use crate::files::Files;
use crate::{Contexts, Error};

/// Changed files must stay the same for this long, or somebody is still writing them.
const SETTLING: Duration = Duration::from_millis(100);

/// A handle that all threads share. A connection keeps the certificates that it began with.
#[derive(Clone)]
pub struct Tls(Arc<Shared>);

struct Shared {
    current: Mutex<Option<Arc<Contexts>>>,
    /// `tls-auto-reload-interval`
    interval: AtomicU64,
    watcher: Once,
}

impl Tls {
    pub fn start(settings: &Settings) -> Result<Tls, Error> {
        let interval = AtomicU64::new(settings.tls_auto_reload_interval);
        let tls = Tls(Arc::new(Shared { current: None.into(), interval, watcher: Once::new() }));
        tls.install(tls.prepare(settings)?);
        Ok(tls)
    }

    /// Reads the files, if the settings use TLS at all. Nothing changes before [`Tls::install`].
    pub fn prepare(&self, settings: &Settings) -> Result<Option<Contexts>, Error> {
        let is_on = settings.tls_port != 0 || settings.tls_cluster || settings.tls_replication;
        let read = || Contexts::new(settings, Files::read(settings)?, self.current().as_deref());
        is_on.then(read).transpose()
    }

    pub fn install(&self, contexts: Option<Contexts>) {
        if contexts.is_some() {
            self.0.watcher.call_once(|| {
                let (tls, thread) = (self.clone(), thread::Builder::new().name("tls-files".into()));
                if let Err(error) = thread.spawn(move || tls.watch()) {
                    warn!("Changes of the TLS files will go unnoticed: {error}");
                }
            });
        }
        *self.slot() = contexts.map(Arc::new);
    }

    pub fn set_reload_interval(&self, seconds: u64) {
        self.0.interval.store(seconds, Relaxed);
    }

    /// None while nothing uses TLS.
    pub fn current(&self) -> Option<Arc<Contexts>> {
        self.slot().clone()
    }

    pub(crate) fn contexts(&self) -> io::Result<Arc<Contexts>> {
        self.current().ok_or_else(|| io::Error::other("TLS has been turned off"))
    }

    fn slot(&self) -> MutexGuard<'_, Option<Arc<Contexts>>> {
        self.0.current.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn watch(&self) {
        let (mut waited, mut last_complaint) = (0, None);
        loop {
            thread::sleep(Duration::from_secs(1));
            waited += 1;
            if !(1..=waited).contains(&self.0.interval.load(Relaxed)) {
                continue;
            }
            waited = 0;
            let complaint = self.reload().err().map(|error| error.to_string());
            if let Some(news) = complaint.as_ref().filter(|_| complaint != last_complaint) {
                warn!("Keeping the TLS certificates in use: {news}");
            }
            last_complaint = complaint;
        }
    }

    fn reload(&self) -> Result<(), Error> {
        let Some(old) = self.current() else { return Ok(()) };
        let files = Files::read(&old.settings)?;
        if files == old.files {
            return Ok(());
        }
        thread::sleep(SETTLING);
        if files != Files::read(&old.settings)? {
            return Ok(());
        }
        let new = Arc::new(Contexts::new(&old.settings, files, Some(&old))?);
        // CONFIG SET may have named other files meanwhile.
        if let Some(current) = self.slot().as_mut().filter(|current| Arc::ptr_eq(current, &old)) {
            info!("Loaded changed TLS files. The certificate's digest is {}", new.digest());
            *current = new;
        }
        Ok(())
    }
}

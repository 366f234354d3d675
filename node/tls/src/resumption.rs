//! The sessions that clients may resume, bounded in number and in age.

use std::collections::{HashMap, VecDeque};
use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use rustls::server::StoresServerSessions;
use slotwise_settings::Settings;

pub(crate) struct Sessions {
    capacity: usize,
    lifetime: Duration,
    kept: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    by_id: HashMap<Vec<u8>, (Instant, Vec<u8>)>,
    oldest_first: VecDeque<(Instant, Vec<u8>)>,
}

impl Sessions {
    pub fn new(settings: &Settings) -> Sessions {
        let size = settings.tls_session_cache_size;
        Sessions {
            capacity: if size == 0 { usize::MAX } else { size },
            lifetime: Duration::from_secs(settings.tls_session_cache_timeout),
            kept: Mutex::default(),
        }
    }

    fn kept(&self) -> MutexGuard<'_, Kept> {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn if_fresh(&self, (since, session): (Instant, Vec<u8>)) -> Option<Vec<u8>> {
        (since.elapsed() < self.lifetime).then_some(session)
    }
}

impl StoresServerSessions for Sessions {
    fn put(&self, id: Vec<u8>, session: Vec<u8>) -> bool {
        let (mut kept, now) = (self.kept(), Instant::now());
        // Two for each that comes drain the old ones, and no handshake pays for all of them.
        for _ in 0..2 {
            let full = kept.oldest_first.len() >= self.capacity;
            let old = kept.oldest_first.pop_front_if(|(at, _)| full || now - *at >= self.lifetime);
            if let Some((_, old)) = old {
                kept.by_id.remove(&old);
            }
        }
        kept.oldest_first.push_back((now, id.clone()));
        kept.by_id.insert(id, (now, session));
        true
    }

    fn get(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.if_fresh(self.kept().by_id.get(id)?.clone())
    }

    fn take(&self, id: &[u8]) -> Option<Vec<u8>> {
        self.if_fresh(self.kept().by_id.remove(id)?)
    }

    fn can_cache(&self) -> bool {
        true
    }
}

/// Shows no sessions, since they hold keys.
impl fmt::Debug for Sessions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Sessions").finish_non_exhaustive()
    }
}

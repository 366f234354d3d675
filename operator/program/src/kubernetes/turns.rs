//! Limits how many clusters are worked on at once, without letting slow ones hold up the others.

use std::pin::pin;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::timeout;

const CLUSTERS_AT_ONCE: usize = 32;
/// Work that takes longer is waiting for something, most likely for a member that hangs.
const TURN: Duration = Duration::from_millis(500);
/// Each takes a connection to the API server, with its buffers.
const READS_AT_ONCE: usize = 8;

pub struct Turns {
    clusters: Semaphore,
    reads: Semaphore,
}

impl Turns {
    pub fn new() -> Turns {
        raise_file_limit();
        Turns { clusters: Semaphore::new(CLUSTERS_AT_ONCE), reads: Semaphore::new(READS_AT_ONCE) }
    }

    /// Turns are given in order of arrival. Work that outlasts its turn goes on without one.
    pub async fn take<T>(&self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        let turn = self.clusters.acquire().await;
        let outcome = timeout(TURN, &mut work).await;
        drop(turn);
        match outcome {
            Ok(outcome) => outcome,
            Err(_) => work.await,
        }
    }

    /// A slow API server makes every turn run out, and must not then be asked for more at once.
    /// Writes are left out, because one namespace's webhook can make them hang.
    pub async fn read<T>(&self, call: impl Future<Output = T>) -> T {
        let _turn = self.reads.acquire().await;
        call.await
    }
}

/// Each member that hangs holds a socket, and some container runtimes allow only 1024 at first.
fn raise_file_limit() {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get valid pointers.
    unsafe {
        if libc::getrlimit(libc::RLIMIT_NOFILE, &raw mut limit) == 0 {
            libc::setrlimit(
                libc::RLIMIT_NOFILE,
                &libc::rlimit { rlim_cur: limit.rlim_max, ..limit },
            );
        }
    }
}

//! How far a load has come.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use slotwise_host::{Instant, time};
use tracing::info;

use crate::fields::Fields;

const LOG_EVERY: Duration = Duration::from_secs(2);

pub struct Loading {
    started: i64,
    /// Zero where it is not known.
    pub total: u64,
    pub done: Arc<AtomicU64>,
    logged: Instant,
}

impl Default for Loading {
    fn default() -> Loading {
        Loading {
            started: time::unix_seconds(),
            total: 0,
            done: Arc::default(),
            logged: Instant::now(),
        }
    }
}

impl Loading {
    fn percent(&self) -> f64 {
        (self.done.load(Relaxed) as f64 * 100.0 / self.total.max(1) as f64).min(100.0)
    }

    pub fn log_progress(&mut self) {
        if self.logged.elapsed() >= LOG_EVERY {
            match self.total {
                0 => info!("Loading: {} bytes so far", self.done.load(Relaxed)),
                total => info!("Loading: {:.0}% of {total} bytes", self.percent()),
            }
            self.logged = Instant::now();
        }
    }

    pub fn report(&self, fields: &mut Fields) {
        fields
            .add("loading_start_time", self.started)
            .add("loading_total_bytes", self.total)
            .add("loading_loaded_bytes", self.done.load(Relaxed))
            .add("loading_loaded_perc", format!("{:.2}", self.percent()));
    }

    pub fn of(total: u64) -> Loading {
        Loading { total, ..Loading::default() }
    }
}

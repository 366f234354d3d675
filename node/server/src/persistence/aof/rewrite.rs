//! When the AOF is rewritten, and what the end of a rewrite means.

use std::io::{self};
use std::sync::Arc;
use std::time::Duration;

use slotwise_host::Instant;
use slotwise_settings::Settings;
use slotwise_storage::aof::Rewrite;
use tracing::{error, info};

use super::{Aof, NewBase, State};

const RETRY: Duration = Duration::from_secs(5);

/// The generation and the position at which a rewrite began.
#[derive(Clone, Copy)]
pub struct Begun {
    generation: u64,
    position: u64,
}

impl Aof {
    pub fn is_rewriting(&self) -> bool {
        self.rewriting_since.is_some()
    }

    pub fn schedule_rewrite(&mut self) {
        self.scheduled = true;
    }

    pub fn rewrite_is_due(&self, settings: &Settings) -> bool {
        let growth = (self.size() - self.base.0).saturating_mul(100) / self.base.0.max(1);
        let overgrown = self.state == State::On
            && self.size() > settings.auto_aof_rewrite_min_size
            && (1..=growth).contains(&settings.auto_aof_rewrite_percentage);
        (self.scheduled || overgrown)
            && self.failure.as_ref().is_none_or(|(time, _)| time.elapsed() >= RETRY)
    }

    /// None if a rewrite cannot start now.
    pub fn new_base(&self) -> Option<NewBase> {
        Some(Arc::clone(&self.files.as_ref().filter(|_| !self.is_rewriting())?.new_base))
    }

    /// The writer must have been given all that the new base holds.
    pub fn begin_rewrite(&mut self) -> Option<Begun> {
        let kind = if self.state == State::On { Rewrite::Compacting } else { Rewrite::Fresh };
        self.writer()?.begin_rewrite(kind);
        (self.rewriting_since, self.scheduled, self.noted) = (Some(Instant::now()), false, None);
        Some(Begun { generation: self.generation, position: self.position })
    }

    /// Takes the size of the new base, and returns whether the files now start from it.
    pub fn end_rewrite(&mut self, begun: Begun, outcome: io::Result<u64>) -> bool {
        self.last_duration = self.rewriting_since.take().map(|since| since.elapsed());
        match outcome {
            _ if begun.generation != self.generation => false,
            Ok(size) => {
                info!("Rewrote the AOF");
                (self.base, self.failure) = ((size, begun.position), None);
                (self.rewrites, self.spoiled) = (self.rewrites + 1, None);
                if self.is_on() {
                    self.state = State::On;
                }
                true
            }
            Err(error) => {
                error!("Cannot rewrite the AOF: {error}");
                self.failure = Some((Instant::now(), error.to_string()));
                self.scheduled = self.state == State::Starting;
                false
            }
        }
    }
}

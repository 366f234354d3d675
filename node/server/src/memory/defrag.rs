//! Gives back the pages that deletions have left nearly empty, by moving the data out of them.

use slotwise_commands::Store;
use slotwise_host::Instant;
use slotwise_host::task::Task;
use slotwise_keyspace::Repacker;
use slotwise_settings::Settings;

use super::{Memory, SLICE};
use crate::stats::Stats;
use crate::system::allocator;

#[derive(Default)]
pub struct Defrag {
    pass: Option<Task>,
    /// The waste that the last pass could not remove, which is no reason for another.
    stubborn: usize,
}

impl Defrag {
    pub fn is_running(&self) -> bool {
        self.pass.is_some()
    }

    fn is_due(&mut self, waste: usize, used: usize, settings: &Settings) -> bool {
        self.stubborn = self.stubborn.min(waste);
        let share = (used as u64).saturating_mul(settings.active_defrag_threshold_lower) / 100;
        (waste - self.stubborn) as u64 > settings.active_defrag_ignore_bytes.max(share)
    }

    /// What was freed behind the pass had no chance of being mended.
    pub fn end_pass(&mut self, waste: usize, freed_meanwhile: usize) {
        (self.pass, self.stubborn) = (None, waste.saturating_sub(freed_meanwhile));
    }
}

/// `start` spawns the task of a pass.
pub fn tick(
    memory: &mut Memory,
    settings: &Settings,
    is_loading: bool,
    start: impl FnOnce() -> Task,
) {
    let defrag = &mut memory.defrag;
    if !settings.activedefrag || is_loading {
        defrag.pass = None;
    } else if !defrag.is_running()
        && defrag.is_due(allocator::wasted(), allocator::used(), settings)
    {
        defrag.pass = Some(start());
    }
}

/// Returns whether more is left.
pub fn slice(
    stats: &mut Stats,
    store: &mut Store,
    settings: &Settings,
    repacker: &mut Repacker,
) -> bool {
    let (keyspace, started) = (&mut store.keyspace, Instant::now());
    // A snapshot would keep the old pieces of large values alive beside the new ones.
    if keyspace.has_open_snapshot() {
        return true;
    }
    let more = allocator::filling_oldest_pages(|| {
        while repacker.step(keyspace) {
            if started.elapsed() > SLICE {
                return true;
            }
        }
        false
    });
    stats.latency.note("active-defrag-cycle", started.elapsed(), settings);
    more
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: usize = 1 << 20;

    #[test]
    fn waste_that_a_pass_cannot_remove_starts_no_other() {
        let (mut defrag, settings) = (Defrag::default(), Settings::default());
        assert!(!defrag.is_due(9 * MB, 100 * MB, &settings));
        assert!(defrag.is_due(30 * MB, 100 * MB, &settings));
        defrag.end_pass(30 * MB, 0);
        assert!(!defrag.is_due(35 * MB, 100 * MB, &settings));
        assert!(defrag.is_due(45 * MB, 100 * MB, &settings));
        defrag.end_pass(45 * MB, 40 * MB);
        assert!(defrag.is_due(45 * MB, 60 * MB, &settings));
    }
}

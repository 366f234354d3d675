//! Gives back the pages that deletions have left nearly empty, by moving the data out of them.

use slotwise_keyspace::Repacker;
use slotwise_settings::Settings;

use super::SLICE;
use crate::prelude::*;
use crate::system::allocator;

/// Between two slices, which keeps a pass under a quarter of the core.
const PAUSE: Duration = Duration::from_micros(1500);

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
    fn end_pass(&mut self, waste: usize, freed_meanwhile: usize) {
        (self.pass, self.stubborn) = (None, waste.saturating_sub(freed_meanwhile));
    }
}

pub fn tick(node: &mut Node) {
    let defrag = &mut node.memory.defrag;
    if !node.settings.activedefrag || node.persistence.loading.is_some() {
        defrag.pass = None;
    } else if !defrag.is_running()
        && defrag.is_due(allocator::wasted(), allocator::used(), &node.settings)
    {
        defrag.pass = Some(Task::spawn(pass(node.shared)));
    }
}

async fn pass(shared: Shared) {
    let (mut repacker, used_before) = (Repacker::default(), allocator::used());
    while shared.with(|node| slice(node, &mut repacker)) {
        slotwise_host::time::sleep(PAUSE).await;
    }
    let freed = used_before.saturating_sub(allocator::used());
    shared.with(|node| node.memory.defrag.end_pass(allocator::wasted(), freed));
}

/// Returns whether more is left.
fn slice(node: &mut Node, repacker: &mut Repacker) -> bool {
    let (keyspace, started) = (&mut node.store.keyspace, Instant::now());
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
    node.stats.latency.note("active-defrag-cycle", started.elapsed(), &node.settings);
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

//! The tasks that wait for the alarms of the parts, and the one that paces defragmentation.

use std::time::Duration;

use slotwise_host::{task, time};
use slotwise_keyspace::Repacker;

use crate::blocked::Blocked;
use crate::execution::{eviction, waits};
use crate::memory::{Memory, defrag};
use crate::node::{Node, Shared};
use crate::pause::Pause;
use crate::system::alarm::Alarm;
use crate::system::allocator;

/// Between two slices, which keeps a pass under a quarter of the core.
const PAUSE: Duration = Duration::from_micros(1500);

pub fn start(shared: Shared, memory: &Memory, blocked: &Blocked, pause: &Pause) {
    watch(shared, blocked.alarm.clone(), waits::time_out_overdue);
    watch(shared, pause.alarm.clone(), waits::end_lapsed_pauses);
    watch(shared, memory.alarm.clone(), |node| {
        node.store.set_time(time::unix_millis());
        eviction::free_some(node);
    });
}

fn watch(shared: Shared, alarm: Alarm, act: fn(&mut Node)) {
    task::spawn(async move {
        loop {
            alarm.rung().await;
            shared.with(act);
            // The next deadline may have passed already, and the clients must have their turn.
            task::yield_now().await;
        }
    });
}

pub async fn defragment(shared: Shared) {
    let (mut repacker, used_before) = (Repacker::default(), allocator::used());
    while shared
        .with(|node| defrag::slice(&mut node.stats, &mut node.store, &node.settings, &mut repacker))
    {
        time::sleep(PAUSE).await;
    }
    let freed = used_before.saturating_sub(allocator::used());
    shared.with(|node| node.memory.defrag.end_pass(allocator::wasted(), freed));
}

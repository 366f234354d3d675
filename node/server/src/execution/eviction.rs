//! Keeps memory within `maxmemory`, and removes expired keys that nobody asks for.

use slotwise_commands::Eviction;
use slotwise_host::Instant;
use slotwise_settings::Settings;

use super::consequences::{prepare_own_writes, settle};
use crate::history::History;
use crate::memory::SLICE;
use crate::node::Node;
use crate::persistence::aof::Aof;
use crate::system::allocator;

/// What drains by itself. Evicting for its sake would add to it, with every deletion that it carries.
pub fn not_counted(history: &History, aof: &Aof, settings: &Settings) -> usize {
    history.excess_backlog(settings) + aof.unwritten()
}

#[inline]
pub fn is_over_limit(history: &History, aof: &Aof, settings: &Settings) -> bool {
    let limit = settings.maxmemory as usize;
    limit > 0
        && allocator::used() > limit
        && allocator::used().saturating_sub(not_counted(history, aof, settings)) > limit
}

/// Evicts for a moment. Returns false if memory is over the limit and nothing can be done about it.
#[inline]
pub fn make_room(node: &mut Node) -> bool {
    let exempt =
        |node: &Node| node.replication.is_replica() && node.settings.replica_ignore_maxmemory;
    !is_over_limit(&node.history, &node.persistence.aof, &node.settings)
        || exempt(node)
        || node.persistence.loading.is_some()
        || evict(node)
}

fn evict(node: &mut Node) -> bool {
    if node.depth > 0 || node.pause.holds_writes() {
        return node.settings.maxmemory_policy != slotwise_settings::MaxmemoryPolicy::Noeviction;
    }
    let started = Instant::now();
    for evicted in 1.. {
        let eviction = node.memory.evictor.evict_one(&mut node.store);
        settle(node);
        if eviction == Eviction::NothingToEvict
            || !is_over_limit(&node.history, &node.persistence.aof, &node.settings)
        {
            return eviction != Eviction::NothingToEvict;
        }
        if eviction == Eviction::Freeing || (evicted % 16 == 0 && started.elapsed() > SLICE) {
            break;
        }
    }
    node.stats.latency.note("eviction-cycle", started.elapsed(), &node.settings);
    node.memory.follow_up();
    true
}

pub fn tick(node: &mut Node) {
    node.memory.peak = node.memory.peak.max(allocator::used());
    free_some(node);
}

pub fn free_some(node: &mut Node) {
    if !node.memory.expiry_suspended
        && node.persistence.loading.is_none()
        && prepare_own_writes(&node.replication, &node.pause, &mut node.store)
    {
        expire(node);
    }
    make_room(node);
}

fn expire(node: &mut Node) {
    let (started, mut more) = (Instant::now(), true);
    while more && started.elapsed() < SLICE {
        let expired;
        (expired, more) = node.memory.expirer.step(&node.store);
        for (database, key) in expired {
            node.store.in_database(database, |store| store.peek(&key).is_none());
            settle(node);
        }
    }
    node.stats.latency.note("expire-cycle", started.elapsed(), &node.settings);
    if more {
        node.memory.follow_up();
    }
}

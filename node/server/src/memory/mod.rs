//! Keeps memory within `maxmemory`, and removes expired keys that nobody asks for.

mod defrag;

use slotwise_commands::{Census, Eviction, Evictor, Expirer};

use crate::execution::{prepare_own_writes, settle};
use crate::prelude::*;
use crate::system::{allocator, clock};

/// How long one stretch of work may hold up the clients.
const SLICE: Duration = Duration::from_micros(500);

#[derive(Default)]
pub struct Memory {
    evictor: Evictor,
    pub expirer: Expirer,
    pub census: Census,
    pub defrag: defrag::Defrag,
    pub expiry_suspended: bool,
    /// The next step, while there is more to do than the ticks would get through.
    follow_up: Option<Task>,
    /// What is in use when there are no keys.
    pub at_start: usize,
    pub peak: usize,
}

/// What drains by itself. Evicting for its sake would add to it, with every deletion that it carries.
pub fn not_counted(node: &Node) -> usize {
    node.replication.excess_backlog(&node.settings) + node.persistence.aof.unwritten()
}

#[inline]
pub fn is_over_limit(node: &Node) -> bool {
    let limit = node.settings.maxmemory as usize;
    limit > 0
        && allocator::used() > limit
        && allocator::used().saturating_sub(not_counted(node)) > limit
}

/// Evicts for a moment. Returns false if memory is over the limit and nothing can be done about it.
#[inline]
pub fn make_room(node: &mut Node) -> bool {
    let exempt =
        |node: &Node| node.replication.is_replica() && node.settings.replica_ignore_maxmemory;
    !is_over_limit(node) || exempt(node) || node.persistence.loading.is_some() || evict(node)
}

fn evict(node: &mut Node) -> bool {
    if node.depth > 0 || node.pause.holds_writes() {
        return node.settings.maxmemory_policy != slotwise_settings::MaxmemoryPolicy::Noeviction;
    }
    let started = Instant::now();
    for evicted in 1.. {
        let eviction = node.memory.evictor.evict_one(&mut node.store);
        settle(node);
        if eviction == Eviction::NothingToEvict || !is_over_limit(node) {
            return eviction != Eviction::NothingToEvict;
        }
        if eviction == Eviction::Freeing || (evicted % 16 == 0 && started.elapsed() > SLICE) {
            break;
        }
    }
    node.stats.latency.note("eviction-cycle", started.elapsed(), &node.settings);
    follow_up(node);
    true
}

pub fn follow_up(node: &mut Node) {
    if node.memory.follow_up.is_none() {
        node.memory.follow_up =
            Some(crate::system::task::after(node.shared, Duration::from_millis(1), |node| {
                node.memory.follow_up = None;
                node.store.set_time(clock::unix_millis());
                free_some(node);
            }));
    }
}

pub fn tick(node: &mut Node) {
    node.memory.peak = node.memory.peak.max(allocator::used());
    free_some(node);
    defrag::tick(node);
}

fn free_some(node: &mut Node) {
    if !node.memory.expiry_suspended
        && node.persistence.loading.is_none()
        && prepare_own_writes(node)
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
        follow_up(node);
    }
}

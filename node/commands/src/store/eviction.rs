//! Chooses keys to evict. A cursor goes round each database and offers a few keys at a time to a
//! small pool, which keeps the best victims seen so far.

use slotwise_keyspace::{Entry, reclaim};
use slotwise_settings::{KeyspaceEvents, MaxmemoryPolicy as Policy};

use super::Store;

const POOL: usize = 16;

#[derive(Debug, PartialEq, Eq)]
pub enum Eviction {
    Evicted,
    /// Memory is being freed in the background, and more evictions would overshoot.
    Freeing,
    NothingToEvict,
}

struct Candidate {
    score: u64,
    database: usize,
    key: Vec<u8>,
}

#[derive(Default)]
pub struct Evictor {
    cursors: Vec<u64>,
    /// The best victim is last.
    pool: Vec<Candidate>,
}

impl Evictor {
    pub fn evict_one(&mut self, store: &mut Store) -> Eviction {
        let policy = store.settings.maxmemory_policy;
        if reclaim::pending() > 0 && policy != Policy::Noeviction {
            return Eviction::Freeing;
        }
        while policy != Policy::Noeviction && self.sample(store, policy) {
            while let Some(Candidate { score, database, key }) = self.pool.pop() {
                // The key may have been used, replaced or deleted since it was sampled.
                let key = store.key(&key);
                let is_hidden = store.keyspace[database].hidden().contains(key.place.slot);
                let eligible =
                    |entry: &&Entry| !is_hidden && (entry.is_volatile() || !policy.is_volatile());
                if store.keyspace[database]
                    .get(key)
                    .filter(eligible)
                    .is_some_and(|entry| rate(store, policy, entry) >= score)
                {
                    store.counts.evicted += 1;
                    store.in_database(database, |store| {
                        store.discard(key, KeyspaceEvents::EVICTED, "evicted")
                    });
                    return Eviction::Evicted;
                }
            }
        }
        Eviction::NothingToEvict
    }

    /// Returns whether any key could be evicted.
    fn sample(&mut self, store: &Store, policy: Policy) -> bool {
        self.cursors.resize(store.keyspace.databases().len(), 0);
        let (samples, mut any) = (store.settings.maxmemory_samples, false);
        for (number, (database, cursor)) in
            store.keyspace.databases().iter().zip(&mut self.cursors).enumerate()
        {
            let eligible = if policy.is_volatile() { database.volatile() } else { database.len() };
            if eligible == 0 {
                continue;
            }
            any = true;
            let offer = |entry: &Entry| {
                offer(&mut self.pool, rate(store, policy, entry), number, entry.key())
            };
            *cursor = match policy.is_volatile() {
                true => database.scan_volatile(
                    *cursor,
                    samples * (database.len() / eligible).min(64),
                    offer,
                ),
                false => database.scan(*cursor, samples, offer),
            };
        }
        any
    }
}

fn offer(pool: &mut Vec<Candidate>, score: u64, database: usize, key: &[u8]) {
    if pool.len() == POOL {
        if pool[0].score >= score {
            return;
        }
        pool.remove(0);
    }
    pool.insert(
        pool.partition_point(|other| other.score < score),
        Candidate { score, database, key: key.to_vec() },
    );
}

/// Higher for a better victim. The cursor's order is already random.
fn rate(store: &Store, policy: Policy, entry: &Entry) -> u64 {
    match policy {
        Policy::AllkeysLru | Policy::VolatileLru => store.usage.idle_seconds(entry.usage()).into(),
        Policy::AllkeysLfu | Policy::VolatileLfu => {
            (u8::MAX - store.usage.frequency(entry.usage())).into()
        }
        Policy::VolatileTtl => i64::MAX.abs_diff(entry.deadline().unwrap_or(i64::MAX)),
        Policy::AllkeysRandom | Policy::VolatileRandom | Policy::Noeviction => 0,
    }
}

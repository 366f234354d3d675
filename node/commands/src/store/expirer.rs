//! Finds expired keys that nobody asks for, by walking the slots that have deadlines.

use super::Store;

/// How many entries one step looks at in each database.
const STEP: usize = 1000;

#[derive(Default)]
pub struct Expirer {
    /// For each database, the cursor and a running average of the time to live.
    databases: Vec<(u64, i64)>,
}

impl Expirer {
    /// Returns expired keys with their databases, and whether there were so many that another step
    /// should follow soon.
    pub fn step(&mut self, store: &Store) -> (Vec<(usize, Vec<u8>)>, bool) {
        self.databases.resize(store.keyspace.databases().len(), (0, 0));
        let (now, mut busy, mut found) = (store.now(), false, Vec::new());
        for (number, (cursor, average_ttl)) in self.databases.iter_mut().enumerate() {
            if store.keyspace[number].volatile() == 0 {
                *average_ttl = 0;
                continue;
            }
            let (mut expired, mut living, mut total_ttl) = (Vec::new(), 0, 0i64);
            *cursor = store.keyspace[number].scan_volatile(*cursor, STEP, |entry| {
                if entry.is_expired(now) {
                    expired.push((number, entry.key().to_vec()));
                } else {
                    (living, total_ttl) = (
                        living + 1,
                        total_ttl.saturating_add(entry.deadline().unwrap_or(now) - now),
                    );
                }
            });
            if let Some(sampled) = total_ttl.checked_div(living) {
                *average_ttl =
                    if *average_ttl == 0 { sampled } else { *average_ttl / 8 * 7 + sampled / 8 };
            }
            busy |= expired.len() as i64 * 10 > living;
            found.append(&mut expired);
        }
        (found, busy)
    }

    pub fn average_ttl(&self, database: usize) -> i64 {
        self.databases.get(database).map_or(0, |&(_, average)| average)
    }
}

//! Who watches which key, and whose next transaction must therefore fail.

use std::collections::HashMap;

use rustc_hash::{FxHashMap, FxHashSet};
use slotwise_commands::Store;

use crate::clients::{Clients, Handle};
use crate::table::DatabaseKey;

#[derive(Default)]
pub struct Watcher {
    /// Each with whether it was alive when the watch began.
    keys: HashMap<DatabaseKey, bool>,
    disturbed: bool,
}

impl Watcher {
    /// A key that has expired since counts too, even if nobody has removed it yet.
    pub fn has_seen_a_change(&self, store: &Store) -> bool {
        let mut were_alive = self.keys.iter().filter(|(_, was_alive)| **was_alive);
        self.disturbed
            || were_alive.any(|((database, key), _)| store.alive(*database, key).is_none())
    }
}

#[derive(Default)]
pub struct Watches {
    by_key: HashMap<DatabaseKey, FxHashSet<Handle>>,
    by_client: FxHashMap<Handle, Watcher>,
}

impl Watches {
    #[inline]
    pub fn keys(&self) -> usize {
        self.by_key.len()
    }

    pub fn clients(&self) -> usize {
        self.by_client.len()
    }

    pub fn is_disturbed(&self, client: Handle) -> bool {
        self.by_client.get(&client).is_some_and(|watcher| watcher.disturbed)
    }

    pub fn add(&mut self, client: Handle, place: DatabaseKey, is_alive: bool) {
        self.by_key.entry(place.clone()).or_default().insert(client);
        self.by_client.entry(client).or_default().keys.entry(place).or_insert(is_alive);
    }

    pub fn key_changed(&mut self, place: &DatabaseKey) {
        for client in self.by_key.get(place).into_iter().flatten() {
            self.by_client.entry(*client).or_default().disturbed = true;
        }
    }

    /// Disturbs the watchers of the keys for which `changes` holds.
    pub fn disturb_where(&mut self, changes: impl Fn(usize, &[u8]) -> bool) {
        for watcher in self.by_client.values_mut() {
            watcher.disturbed |= watcher.keys.keys().any(|(database, key)| changes(*database, key));
        }
    }

    pub fn forget(&mut self, client: Handle) -> Watcher {
        let watcher = self.by_client.remove(&client).unwrap_or_default();
        for place in watcher.keys.keys() {
            if self
                .by_key
                .get_mut(place)
                .is_some_and(|clients| clients.remove(&client) && clients.is_empty())
            {
                self.by_key.remove(place);
            }
        }
        watcher
    }
}

pub fn abandon(watches: &mut Watches, clients: &mut Clients, client: Handle) {
    clients[client].transaction = None;
    watches.forget(client);
}

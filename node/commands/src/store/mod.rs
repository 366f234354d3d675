//! The keyspace as commands see it: expired keys are gone, uses are counted, changes are noted.

mod census;
mod eviction;
mod expirer;
mod journal;
mod usage;

use std::sync::Arc;

pub use census::Census;
pub use eviction::{Eviction, Evictor};
pub use expirer::Expirer;
pub use journal::{Event, Journal};
use slotwise_keyspace::value::Typed;
use slotwise_keyspace::{Database, Entry, Key, Keyspace, Layout, Millis, Place, reclaim};
use slotwise_resp::Reply;
use slotwise_settings::{KeyspaceEvents as Class, Settings};
pub use usage::Usage;

use crate::{Args, Handler, Outcome, Stop};

/// What becomes of a key whose deadline has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Delete,
    /// On a replica, or while writes are paused: the key looks gone, and stays.
    Hide,
    /// For commands from the primary or the AOF, which have every deletion spelt out.
    Ignore,
}

#[derive(Default)]
pub struct Counts {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub evicted: u64,
}

pub struct Store {
    pub keyspace: Keyspace,
    pub journal: Journal,
    pub counts: Counts,
    /// The database that commands act on.
    pub selected: usize,
    pub expiry: Expiry,
    /// False for a client that asked not to disturb eviction's statistics.
    pub touches: bool,
    /// Whether the running client may read every key, as SORT's patterns require.
    pub reads_any_key: bool,
    /// The buffer that the running command's arguments lie in, if a long value may stay there.
    pub arrived_in: Option<Arc<Vec<u8>>>,
    settings: Arc<Settings>,
    usage: Usage,
    now: Millis,
    /// The address and length of an argument whose place is known already.
    hint: ((usize, usize), Place),
    /// Whether the running command has changed data, and whether it has recorded its own effects.
    changed: bool,
    recorded: bool,
}

impl Store {
    pub fn new(settings: Arc<Settings>, now: Millis) -> Store {
        let databases = settings.databases;
        let layout = if settings.cluster_enabled {
            Layout::Cluster
        } else {
            Layout::Standalone { databases }
        };
        Store {
            keyspace: Keyspace::new(layout),
            journal: Journal::default(),
            counts: Counts::default(),
            selected: 0,
            expiry: Expiry::Delete,
            touches: true,
            reads_any_key: true,
            arrived_in: None,
            usage: Usage::new(&settings, now),
            settings,
            now,
            hint: Default::default(),
            changed: false,
            recorded: false,
        }
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn reconfigure(&mut self, settings: Arc<Settings>) {
        (self.usage, self.settings) = (Usage::new(&settings, self.now), settings);
    }

    /// Time stands still during a command, a transaction or a script.
    #[inline]
    pub fn now(&self) -> Millis {
        self.now
    }

    #[inline]
    pub fn set_time(&mut self, now: Millis) {
        self.now = now;
        self.usage.set_time(now);
    }

    /// Whether the command is a past event, from a primary or the AOF. It is too late to refuse it.
    pub fn is_replaying(&self) -> bool {
        self.expiry == Expiry::Ignore
    }

    /// The longest string that a command may build. The primary's word goes.
    pub fn max_string(&self) -> usize {
        if self.is_replaying() { i32::MAX as usize } else { self.max_bulk_length() }
    }

    #[inline]
    pub fn max_bulk_length(&self) -> usize {
        self.settings.proto_max_bulk_len.min(i32::MAX as usize)
    }

    pub fn usage(&self) -> Usage {
        self.usage
    }

    /// Runs a command. If it changes data and records nothing else, it is recorded as it came.
    #[inline]
    pub fn run(
        &mut self,
        handler: Handler,
        args: Args,
        placed: Option<Key>,
        reply: &mut Reply,
    ) -> Outcome {
        (self.changed, self.recorded) = (false, false);
        if let Some(key) = placed {
            self.hint = ((key.bytes.as_ptr().addr(), key.bytes.len()), key.place);
        }
        let outcome = handler(self, args, reply);
        self.hint.0 = (0, 0);
        if self.changed && !self.recorded {
            self.journal.record(self.selected, args);
        }
        outcome
    }

    #[inline]
    fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        if self.hint.0 == (bytes.as_ptr().addr(), bytes.len()) {
            return Key { bytes, place: self.hint.1 };
        }
        self.keyspace.layout().key(bytes)
    }

    #[inline]
    pub fn database(&self) -> &Database {
        &self.keyspace[self.selected]
    }

    #[inline]
    pub fn is_live(&self, entry: &Entry) -> bool {
        !entry.is_expired(self.now) || self.expiry == Expiry::Ignore
    }

    /// Places a key, unless it has expired. An expired one is deleted if that is allowed.
    #[inline]
    fn unexpired<'a>(&mut self, bytes: &'a [u8], writing: bool) -> Result<Key<'a>, Key<'a>> {
        let (key, database) = (self.key(bytes), self.database());
        if database.volatile() == 0 || database.get(key).is_none_or(|entry| self.is_live(entry)) {
            return Ok(key);
        }
        if writing || self.expiry == Expiry::Delete {
            self.counts.expired += 1;
            self.discard(key, Class::EXPIRED, "expired");
        }
        Err(key)
    }

    #[inline]
    fn for_writing<'a>(&mut self, bytes: &'a [u8]) -> Key<'a> {
        self.unexpired(bytes, true).unwrap_or_else(|key| key)
    }

    /// Deletes a key on the server's own account.
    #[cold]
    fn discard(&mut self, key: Key, class: Class, event: &'static str) {
        self.keyspace[self.selected].remove(key).into_iter().for_each(reclaim::entry);
        self.journal.record_discard(self.selected, key.bytes);
        self.event(key.bytes, class, event, true);
    }

    /// Deletes a key whose slot has gone to another node.
    pub fn abandon(&mut self, key: &[u8]) {
        self.journal.changes += 1;
        self.discard(self.key(key), Class::NONE, "del");
    }

    /// Looks a key up in any database, and leaves it there even if it has expired.
    pub fn alive(&self, database: usize, key: &[u8]) -> Option<&Entry> {
        self.keyspace[database].get(self.key(key)).filter(|entry| !entry.is_expired(self.now))
    }

    /// Looks a key up, without counting that as a use.
    pub fn peek(&mut self, key: &[u8]) -> Option<&Entry> {
        let key = self.unexpired(key, false).ok()?;
        self.database().get(key)
    }

    /// Looks a key up for a reader.
    #[inline]
    pub fn find(&mut self, key: &[u8]) -> Option<&Entry> {
        let (usage, touches) = (self.usage, self.touches);
        let renew = |old| if touches { usage.renewed(old) } else { old };
        let entry = self
            .unexpired(key, false)
            .ok()
            .and_then(|key| self.keyspace[self.selected].touch(key, renew));
        if entry.is_some() {
            self.counts.hits += 1;
        } else {
            self.counts.misses += 1;
            if self.settings.notify_keyspace_events.contains(Class::KEY_MISS)
                && self.journal.observed
            {
                let (database, key) = (self.selected, key.to_vec());
                self.journal.events.push(Event {
                    database,
                    key,
                    class: Class::KEY_MISS,
                    name: "keymiss",
                    modifies: false,
                });
            }
        }
        entry
    }

    #[inline]
    pub fn read<T: Typed>(&mut self, key: &[u8]) -> Outcome<Option<&T>> {
        self.find(key).map(|entry| T::of(entry).ok_or(Stop::WRONG_TYPE)).transpose()
    }

    /// Looks at a value that the command may go on to change.
    pub fn inspect<T: Typed>(&mut self, key: &[u8]) -> Outcome<Option<&T>> {
        self.peek(key).map(|entry| T::of(entry).ok_or(Stop::WRONG_TYPE)).transpose()
    }

    /// Several values at once. The clones share all that is large.
    pub fn read_all<T: Typed + Clone>(&mut self, keys: Args) -> Outcome<Vec<Option<T>>> {
        keys.iter().map(|key| Ok(self.read(key)?.cloned())).collect()
    }

    #[inline]
    pub fn write<T: Typed>(&mut self, key: &[u8]) -> Outcome<Option<&mut T>> {
        let key = self.for_writing(key);
        self.edit(key)
    }

    /// The caller must not leave a new collection empty.
    #[inline]
    pub fn write_or_create<T: Typed>(&mut self, key: &[u8]) -> Outcome<&mut T> {
        let key = self.for_writing(key);
        if self.database().get(key).is_none() {
            self.insert(key, T::new(key.bytes).into_entry());
        }
        Ok(self.edit(key)?.expect("the key exists"))
    }

    #[inline]
    fn edit<T: Typed>(&mut self, key: Key) -> Outcome<Option<&mut T>> {
        let Some(entry) = self.keyspace[self.selected].edit(key) else { return Ok(None) };
        if self.touches {
            entry.set_usage(self.usage.renewed(entry.usage()));
        }
        T::of_mut(entry).ok_or(Stop::WRONG_TYPE).map(Some)
    }

    /// Stores an entry, which must have this key, in place of any other.
    #[inline]
    pub fn put(&mut self, key: &[u8], entry: Entry) {
        let key = self.for_writing(key);
        self.insert(key, entry);
    }

    /// As [`put`](Self::put), but the key counts as new even if it replaces another.
    pub fn put_anew(&mut self, key: &[u8], entry: Entry) {
        self.take(key).into_iter().for_each(reclaim::entry);
        self.put(key, entry);
    }

    #[inline]
    fn insert(&mut self, key: Key, mut entry: Entry) {
        let (database, usage) = (&mut self.keyspace[self.selected], self.usage);
        let earlier = if usage.lfu { database.get(key) } else { None };
        entry.set_usage(
            earlier.map_or_else(|| usage.fresh(), |earlier| usage.renewed(earlier.usage())),
        );
        match database.insert(key, entry) {
            Some(old) => reclaim::entry(old),
            None => self.notify(key.bytes, Class::NEW_KEY, "new"),
        }
    }

    /// Stores the result of a command such as SUNIONSTORE. An empty one deletes the key.
    pub fn put_result(&mut self, key: &[u8], value: impl Typed, class: Class, event: &'static str) {
        let entry = value.into_entry();
        if entry.is_spent() {
            self.delete(key);
        } else {
            self.put(key, entry);
            self.changed(key, class, event);
        }
    }

    pub fn set_usage(&mut self, key: &[u8], usage: u32) {
        let key = self.key(key);
        self.keyspace[self.selected].touch(key, |_| usage);
    }

    pub fn set_deadline(&mut self, key: &[u8], deadline: Option<Millis>) {
        let key = self.key(key);
        self.keyspace[self.selected].set_deadline(key, deadline);
    }

    /// Whether a key with this deadline should be deleted instead of stored.
    pub fn is_past(&self, deadline: Millis) -> bool {
        deadline <= self.now && self.expiry == Expiry::Delete
    }

    /// Removes a key without announcing it.
    pub fn take(&mut self, key: &[u8]) -> Option<Entry> {
        let key = self.for_writing(key);
        self.keyspace[self.selected].remove(key)
    }

    pub fn delete(&mut self, key: &[u8]) -> bool {
        let found = self.take(key).map(reclaim::entry).is_some();
        if found {
            self.changed(key, Class::GENERIC, "del");
        }
        found
    }

    /// Announces a change to a key.
    #[inline]
    pub fn changed(&mut self, key: &[u8], class: Class, event: &'static str) {
        self.changed_quietly();
        self.event(key, class, event, true);
    }

    /// Notes a change that must be replicated, and that nobody else hears of.
    #[inline]
    pub fn changed_quietly(&mut self) {
        self.changed = true;
        self.journal.changes += 1;
    }

    /// Announces a removal from a collection, and deletes the collection if it is empty.
    pub fn shrunk(&mut self, key: &[u8], class: Class, event: &'static str) {
        self.changed(key, class, event);
        if self.database().get(self.key(key)).is_some_and(Entry::is_spent) {
            self.take(key);
            self.notify(key, Class::GENERIC, "del");
        }
    }

    /// Publishes a keyspace event that is no change of its own.
    #[inline]
    pub fn notify(&mut self, key: &[u8], class: Class, event: &'static str) {
        if self.journal.observed && self.settings.notify_keyspace_events.intersects(class) {
            self.event(key, class, event, false);
        }
    }

    #[inline]
    fn event(&mut self, key: &[u8], class: Class, name: &'static str, modifies: bool) {
        if self.journal.observed {
            self.journal.events.push(Event {
                database: self.selected,
                key: key.to_vec(),
                class,
                name,
                modifies,
            });
        }
    }

    /// Records a command in place of the running one, whose effect depends on time or chance.
    #[inline]
    pub fn replicate(&mut self, command: &[&[u8]]) {
        self.recorded = true;
        self.journal.record(self.selected, command);
    }

    /// Acts on another database for a moment.
    pub fn in_database<T>(&mut self, number: usize, act: impl FnOnce(&mut Store) -> T) -> T {
        let selected = std::mem::replace(&mut self.selected, number);
        let result = act(self);
        self.selected = selected;
        result
    }

    pub fn database_number(&self, argument: &[u8]) -> Outcome<usize> {
        let number = crate::arguments::int_in(argument, i32::MIN.into()..=i32::MAX.into())?;
        let valid =
            usize::try_from(number).ok().filter(|&number| number < self.keyspace.databases().len());
        valid.ok_or(Stop::fixed("ERR DB index is out of range"))
    }
}

//! The history of changes that this node's data is part of, and where in it the data stands.
//!
//! It knows bytes and positions. Fresh ids are given to it, and it has no socket, file or clock.

pub mod backlog;
pub mod origin;

use slotwise_settings::Settings;

use self::backlog::Backlog;
use self::origin::Origin;

pub struct History {
    id: String,
    /// The history that ours continues, and the offset at which it left it.
    previous: Option<(String, u64)>,
    /// None until there has been a replica or a primary, and the offset stands still till then.
    backlog: Option<Backlog>,
    copy: Copy,
    /// The database that the primary's stream has selected.
    database: usize,
}

/// What the data is, compared with the history.
#[derive(Clone, Copy, PartialEq)]
enum Copy {
    Whole,
    Unrelated,
    /// It was dropped to make room for a copy that has not arrived.
    Dropped,
}

impl History {
    pub fn new(id: String) -> History {
        History { id, previous: None, backlog: None, copy: Copy::Unrelated, database: 0 }
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    pub fn previous(&self) -> Option<(&str, u64)> {
        self.previous.as_ref().map(|(id, left_at)| (id.as_str(), *left_at))
    }

    pub fn backlog(&self) -> Option<&Backlog> {
        self.backlog.as_ref()
    }

    pub fn database(&self) -> usize {
        self.database
    }

    pub fn select(&mut self, database: usize) {
        self.database = database;
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.backlog.as_ref().map_or(0, Backlog::end)
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    pub fn has_whole_copy(&self) -> bool {
        self.copy == Copy::Whole
    }

    pub fn dropped_its_data(&self) -> bool {
        self.copy == Copy::Dropped
    }

    pub fn origin(&self) -> Option<Origin> {
        self.has_whole_copy().then(|| Origin {
            id: self.id.clone(),
            offset: self.offset(),
            database: self.database,
        })
    }

    pub fn backlog_bytes(&self) -> usize {
        self.backlog.as_ref().map_or(0, |backlog| backlog.end() - backlog.start()) as usize
    }

    /// What is kept only because a replica is behind.
    pub fn excess_backlog(&self, settings: &Settings) -> usize {
        self.backlog_bytes().saturating_sub(settings.repl_backlog_size)
    }

    /// Goes on under an id that continues nothing.
    pub fn start_anew(&mut self, id: String) {
        (self.id, self.previous) = (id, None);
    }

    /// Goes on under another id. Replicas that know the old one can still resync partially.
    pub fn branch(&mut self, id: String) {
        self.previous = Some((std::mem::replace(&mut self.id, id), self.offset()));
    }

    pub fn adopt(&mut self, origin: Origin) {
        (self.id, self.previous, self.database) = (origin.id, None, origin.database);
        (self.backlog, self.copy) = (Some(Backlog::starting_at(origin.offset)), Copy::Whole);
    }

    /// Returns whether the backlog needed more memory.
    #[inline]
    pub fn append(&mut self, bytes: &[u8]) -> bool {
        self.backlog.as_mut().is_some_and(|backlog| backlog.append(bytes))
    }

    /// Lets go of the stream before an offset.
    pub fn trim(&mut self, offset: u64) {
        self.backlog.iter_mut().for_each(|backlog| backlog.trim(offset));
    }

    /// Whether a copy that stands at this place can go on from the backlog.
    pub fn can_continue(&self, id: &[u8], offset: u64) -> bool {
        let shares_past = self
            .previous()
            .is_some_and(|(previous, left_at)| previous.as_bytes() == id && offset <= left_at);
        let is_kept = |backlog: &Backlog| (backlog.start()..=backlog.end()).contains(&offset);
        (self.id.as_bytes() == id || shares_past) && self.backlog.as_ref().is_some_and(is_kept)
    }

    /// Starts to count changes, if that has not been done, from the data as it is.
    pub fn begin(&mut self) {
        if self.backlog.is_none() {
            (self.backlog, self.copy) = (Some(Backlog::default()), Copy::Whole);
        }
    }

    /// A history of our own in which nothing has happened is still the one that it continued.
    pub fn undo_empty_branch(&mut self) {
        let offset = self.offset();
        if let Some((id, _)) = self.previous.take_if(|(_, left_at)| *left_at == offset) {
            self.id = id;
        }
    }

    /// The data is no longer what the history leads to.
    pub fn disown_data(&mut self) {
        self.copy = Copy::Unrelated;
    }

    pub fn drop_data(&mut self) {
        self.copy = Copy::Dropped;
    }
}

//! The comments by which an AOF says, after each batch, where in the history it ends.

use super::Aof;
use crate::history::History;

impl Aof {
    /// The gathered commands must end where the history stands.
    pub fn note_place(&mut self, history: &History) {
        if !self.is_on() || !history.has_place() {
            return;
        }
        let note = match self.noted.as_mut().filter(|noted| history.is_labelled(noted)) {
            Some(noted) if !noted.is_counted() => return,
            Some(noted) if noted.offset == history.offset() && self.gathered.is_empty() => return,
            Some(noted) => {
                noted.offset = history.offset();
                noted.short_annotation()
            }
            None => {
                let Some(origin) = history.origin() else { return };
                self.noted.insert(origin).annotation()
            }
        };
        self.gather(note.as_bytes());
        self.reckoned = history.offset();
    }

    /// Adds one atomic unit of commands, which starts where the history stands. A load counts on
    /// from the last comment, so there is another wherever the stream has had more than the AOF.
    #[inline]
    pub fn append(&mut self, commands: &[u8], history: &History) {
        if !self.is_on() {
            return;
        }
        let starts_batch = self.gathered.is_empty();
        if starts_batch {
            self.bell.notify_one();
        }
        if self.reckoned != history.offset() && history.has_backlog() || self.noted.is_none() {
            self.note_place(history);
        }
        self.gather(commands);
        (self.changed, self.reckoned) = (self.position, history.offset() + commands.len() as u64);
        self.unsynced.add(commands, self.position, starts_batch);
    }
}

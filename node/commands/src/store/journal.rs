//! What commands have changed, as events for observers and as commands for replicas and the AOF.

use slotwise_resp::encode_command;
use slotwise_settings::KeyspaceEvents;

#[derive(Debug)]
pub struct Event {
    pub database: usize,
    pub key: Vec<u8>,
    pub class: KeyspaceEvents,
    pub name: &'static str,
    /// Whether WATCH and client-side caches should see it as a change.
    pub modifies: bool,
}

#[derive(Default)]
pub struct Journal {
    /// Whether anybody wants events.
    pub observed: bool,
    /// Whether anybody wants commands.
    pub recording: bool,
    pub events: Vec<Event>,
    /// Changes since the process started.
    pub changes: u64,
    commands: Vec<u8>,
    count: usize,
    /// How many of the commands are deletions on the server's own account.
    discards: usize,
    durable: bool,
    selected: Option<usize>,
}

impl Journal {
    #[inline]
    pub fn record(&mut self, database: usize, command: &[impl AsRef<[u8]>]) {
        if !self.recording {
            return;
        }
        if self.selected.replace(database) != Some(database) {
            encode_command(&mut self.commands, &["SELECT", &database.to_string()]);
        }
        self.durable = true;
        self.record_passing(command);
    }

    /// Such deletions need no transaction among themselves, where they could span slots.
    pub(super) fn record_discard(&mut self, database: usize, key: &[u8]) {
        self.record(database, &[b"UNLINK", key]);
        self.discards += usize::from(self.recording);
    }

    /// Records a command that belongs to no database and that the AOF has no use for.
    #[inline]
    pub fn record_passing(&mut self, command: &[impl AsRef<[u8]>]) {
        if self.recording {
            encode_command(&mut self.commands, command);
            self.count += 1;
        }
    }

    /// The database that the recorded commands leave selected, unless the next will name its own.
    #[inline]
    pub fn selected(&self) -> Option<usize> {
        self.selected
    }

    /// Makes the next command name its database, for the sake of a reader who starts there.
    pub fn forget_selection(&mut self) {
        self.selected = None;
    }

    #[inline]
    pub fn has_commands(&self) -> bool {
        self.count > 0
    }

    /// Hands over the recorded commands as one atomic unit, and whether the AOF needs them.
    pub fn drain(&mut self, consume: impl FnOnce(&[u8], bool)) {
        if self.count > 1 && self.count > self.discards {
            self.commands.splice(0..0, *b"*1\r\n$5\r\nMULTI\r\n");
            encode_command(&mut self.commands, &["EXEC"]);
        }
        consume(&self.commands, self.durable);
        self.commands.clear();
        self.commands.shrink_to(1 << 20);
        (self.count, self.discards, self.durable) = (0, 0, false);
    }
}

//! The history of changes that this node's data is part of, and where in it the data stands.
//!
//! An id names one sequence of bytes, so equal ids and offsets mean equal data. A term says which
//! of two histories is the later. Fresh ids are given to it, and it has no socket, file or clock.

pub mod backlog;
pub mod origin;

use slotwise_bus::{Position, Term};
use slotwise_settings::Settings;

use self::backlog::Backlog;
use self::origin::Origin;

pub const PING: &[u8] = b"*1\r\n$4\r\nPING\r\n";
pub const ASK_FOR_ACKS: &[u8] = b"*3\r\n$8\r\nREPLCONF\r\n$6\r\nGETACK\r\n$1\r\n*\r\n";

/// How many of the histories that ours continues are remembered. Redis 7.0 takes an AOF's comment
/// of at most 1,024 bytes.
const LINEAGE: usize = 8;

pub struct History {
    id: String,
    /// Whether another node may have heard of the id.
    is_known: bool,
    /// The histories that ours continues, the latest last, each with the offset at which it was left.
    lineage: Vec<(String, u64)>,
    /// The term of the data, and an offset from which on the stream is of that term.
    term: Position,
    /// The primary's term, while the stream has yet to reach its start.
    next_term: Option<Position>,
    /// None until there has been a replica or a primary, and the offset stands still till then.
    backlog: Option<Backlog>,
    /// The offset after the last command that may have changed the data.
    last_change: u64,
    copy: Copy,
    /// The database that the stream has selected.
    database: usize,
    pub shard: String,
    /// Whether the node is stopping, and has made its last change.
    pub is_stopping: bool,
    /// Whether the data came from files that may lack writes, and has not been compared with others.
    pub is_suspect: bool,
}

/// What the data is, compared with the history.
#[derive(Clone, Copy, PartialEq)]
enum Copy {
    Whole,
    /// Nothing says where in a history it stands.
    Unplaced,
    /// It is a copy of the shard that this replica has just left.
    Foreign,
    /// The files were another shard's, and a person may have put them there.
    Strange,
    /// It was dropped to make room for a copy that has not arrived.
    Dropped,
}

impl History {
    pub fn new(id: String) -> History {
        History {
            id,
            is_known: false,
            lineage: Vec::new(),
            term: Position::default(),
            next_term: None,
            backlog: None,
            last_change: 0,
            copy: Copy::Unplaced,
            database: 0,
            shard: String::new(),
            is_stopping: false,
            is_suspect: false,
        }
    }

    pub fn id(&self) -> &str {
        &self.id
    }

    /// The id, for a node that is to go on from it.
    pub fn share_id(&mut self) -> &str {
        self.is_known = true;
        &self.id
    }

    pub fn previous(&self) -> Option<(&str, u64)> {
        self.lineage.last().map(|(id, left_at)| (id.as_str(), *left_at))
    }

    pub fn backlog(&self) -> Option<&Backlog> {
        self.backlog.as_ref()
    }

    pub fn database(&self) -> usize {
        self.database
    }

    #[inline]
    pub fn select(&mut self, database: usize) {
        self.database = database;
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.backlog.as_ref().map_or(0, Backlog::end)
    }

    #[inline]
    pub fn term(&self) -> Term {
        let reached = self.next_term.filter(|next| self.offset() >= next.offset);
        reached.unwrap_or(self.term).term
    }

    /// The last term of the stream that this node passes on, and where that starts.
    pub fn latest_term(&self) -> Position {
        self.next_term.unwrap_or(self.term)
    }

    #[inline]
    pub fn position(&self) -> Position {
        let offset = if self.has_whole_copy() { self.offset() } else { 0 };
        Position { term: self.term(), offset }
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    #[inline]
    pub fn has_whole_copy(&self) -> bool {
        self.copy == Copy::Whole
    }

    #[inline]
    pub fn is_unplaced(&self) -> bool {
        self.copy == Copy::Unplaced
    }

    pub fn dropped_its_data(&self) -> bool {
        self.copy == Copy::Dropped
    }

    /// Whether there is anything for a file to say.
    #[inline]
    pub fn has_place(&self) -> bool {
        self.has_whole_copy() || self.term() != Term::NONE
    }

    pub fn origin(&self) -> Option<Origin> {
        self.has_place().then(|| Origin {
            id: self.counted_id().into(),
            offset: self.position().offset,
            database: self.database,
            term: self.term(),
            shard: self.shard.clone(),
            is_closed: self.is_closed(),
            lineage: self.lineage.clone(),
        })
    }

    fn counted_id(&self) -> &str {
        if self.has_whole_copy() { &self.id } else { "" }
    }

    fn is_closed(&self) -> bool {
        self.is_stopping && !self.is_suspect
    }

    /// Whether the data stands at an origin, but for the offset.
    pub fn is_labelled(&self, origin: &Origin) -> bool {
        (self.counted_id(), self.term(), &self.shard, self.is_closed())
            == (&origin.id, origin.term, &origin.shard, origin.is_closed)
            && (self.database == origin.database || !origin.is_counted())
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
        (self.id, self.is_known, self.lineage) = (id, false, Vec::new());
    }

    /// Goes on under another id. Replicas that know the old one can still resync partially.
    pub fn branch(&mut self, id: String) {
        self.undo_empty_branch();
        while self.lineage.len() >= LINEAGE {
            self.lineage.remove(0);
        }
        let left = (std::mem::replace(&mut self.id, id), self.offset());
        self.lineage.push(left);
        self.is_known = false;
    }

    /// A history of our own in which nothing has happened is still the one that it continued.
    pub fn undo_empty_branch(&mut self) {
        let (offset, is_known) = (self.offset(), self.is_known);
        if let Some((id, _)) = self.lineage.pop_if(|(_, left_at)| *left_at == offset && !is_known) {
            (self.id, self.is_known) = (id, true);
        }
    }

    /// Starts a term of our own, from the data as it is.
    pub fn lead(&mut self, term: Term, id: String) {
        match self.copy {
            Copy::Whole => self.branch(id),
            _ => {
                self.start_anew(id);
                (self.backlog, self.copy, self.database) = (None, Copy::Unplaced, 0);
            }
        }
        (self.term, self.next_term) = (Position { term, offset: self.offset() }, None);
        self.is_suspect = false;
    }

    /// Goes on with a primary's stream, which is of its term from some offset on.
    pub fn join(&mut self, id: String, term: Position) {
        if id != self.id {
            self.branch(id);
        }
        self.is_known = true;
        self.term = Position { term: self.term(), offset: self.offset() };
        self.next_term = Some(term);
    }

    pub fn adopt(&mut self, origin: Origin) {
        self.term = Position { term: origin.term, offset: origin.offset };
        if !origin.is_counted() {
            return;
        }
        (self.id, self.lineage) = (origin.id, origin.lineage);
        self.last_change = origin.offset;
        (self.next_term, self.is_known, self.database) = (None, true, origin.database);
        (self.backlog, self.copy) = (Some(Backlog::starting_at(origin.offset)), Copy::Whole);
    }

    /// Returns whether the backlog needed more memory.
    #[inline]
    pub fn append(&mut self, bytes: &[u8]) -> bool {
        let has_grown = self.backlog.as_mut().is_some_and(|backlog| backlog.append(bytes));
        if !bytes.eq_ignore_ascii_case(PING) && !bytes.eq_ignore_ascii_case(ASK_FOR_ACKS) {
            self.last_change = self.offset();
        }
        has_grown
    }

    /// Whether a history that has ours up to an offset has every write of this copy.
    pub fn is_covered_by(&self, offset: u64) -> bool {
        self.has_whole_copy() && self.last_change <= offset
    }

    /// Lets go of the stream before an offset.
    pub fn trim(&mut self, offset: u64) {
        self.backlog.iter_mut().for_each(|backlog| backlog.trim(offset));
    }

    /// The offset up to which the history with this id is part of ours.
    pub fn shares(&self, id: &[u8]) -> Option<u64> {
        let earlier = self.lineage.iter().map(|(id, left_at)| (id, *left_at));
        let all = earlier.chain([(&self.id, self.offset())]);
        all.filter(|(ours, _)| ours.as_bytes() == id && self.has_whole_copy())
            .map(|(_, end)| end)
            .max()
    }

    /// Whether a copy that stands at this place can go on from the backlog.
    pub fn can_continue(&self, id: &[u8], offset: u64) -> bool {
        let kept = self.backlog.as_ref().zip(self.shares(id));
        kept.is_some_and(|(backlog, end)| (backlog.start()..=end).contains(&offset))
    }

    /// Starts to count changes, if that has not been done, from the data as it is.
    pub fn begin(&mut self) {
        if self.backlog.is_none() {
            (self.backlog, self.copy, self.last_change) =
                (Some(Backlog::default()), Copy::Whole, 0);
        }
    }

    /// The data is no longer what the history leads to.
    pub fn lose_place(&mut self) {
        self.leave(Copy::Unplaced);
    }

    /// The data is not this shard's.
    pub fn disown_data(&mut self) {
        if !self.dropped_its_data() {
            self.leave(Copy::Foreign);
        }
    }

    pub fn disown_files(&mut self) {
        self.leave(Copy::Strange);
    }

    /// Whether no other node need have this data.
    pub fn may_be_unique(&self) -> bool {
        !matches!(self.copy, Copy::Foreign | Copy::Dropped)
    }

    pub fn drop_data(&mut self) {
        self.leave(Copy::Dropped);
    }

    fn leave(&mut self, copy: Copy) {
        (self.copy, self.term, self.next_term) = (copy, Position::default(), None);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn term(text: &str) -> Term {
        Term::parse(text).unwrap()
    }

    fn at(offset: u64) -> History {
        let mut history = History::new("unused".into());
        history.adopt(Origin { id: "a".into(), offset, term: term("1.1"), ..Origin::default() });
        history
    }

    #[test]
    fn a_copy_continues_across_several_terms_but_not_past_a_fork() {
        let mut history = at(100);
        for (id, next) in [("b", "2.0"), ("c", "2.1")] {
            history.append(b"0123456789");
            history.lead(term(next), id.into());
        }
        assert!(history.can_continue(b"a", 110) && history.can_continue(b"b", 120));
        assert!(!history.can_continue(b"a", 111) && !history.can_continue(b"c", 121));
        assert!(!history.can_continue(b"a", 99), "the backlog does not reach back");
        assert_eq!([b"a", b"x"].map(|id| history.shares(id)), [Some(110), None]);
    }

    #[test]
    fn signs_of_life_after_a_fork_are_no_writes() {
        let mut history = at(100);
        [b"write", PING, ASK_FOR_ACKS].iter().for_each(|bytes| _ = history.append(bytes));
        assert!(history.is_covered_by(105) && !history.is_covered_by(104));
    }

    #[test]
    fn a_replica_is_in_its_primary_s_term_only_from_where_that_began() {
        let mut history = at(100);
        history.join("b".into(), Position { term: term("2.0"), offset: 105 });
        history.append(b"0123");
        assert_eq!(history.position(), Position { term: term("1.1"), offset: 104 });
        history.append(b"4");
        assert_eq!(history.position(), Position { term: term("2.0"), offset: 105 });
    }

    #[test]
    fn an_empty_branch_is_undone_only_while_nobody_knows_it() {
        let mut history = at(100);
        history.branch("b".into());
        history.undo_empty_branch();
        assert_eq!(history.id(), "a");
        history.branch("c".into());
        history.share_id();
        history.undo_empty_branch();
        assert_eq!(history.id(), "c");
    }
}

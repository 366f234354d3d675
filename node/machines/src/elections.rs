//! What must hold of every election, whatever has failed: no node votes twice in an epoch or before
//! its disk knows, no epoch elects two, and no saved epoch goes back.
//!
//! Votes are read off the wire, because a node logs one before it is saved, and a crash may still
//! take that one back. Nothing here goes through the parsers that are under test.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use crate::{Host, log};

const NODES_CONF: &str = "/data/nodes.conf";
/// A frame of the bus starts with this, and then its length.
const SIGNATURE: &[u8] = b"RCmb";
const KIND_AT: usize = 12;
const EPOCH_AT: usize = 16;
const SENDER_AT: usize = 40;
const ID_LENGTH: usize = 40;
const VOTE: [u8; 2] = [0, 6];
const UPDATE: [u8; 2] = [0, 7];
/// The module message that is an update with a term is the only one that is longer than this.
const MODULE: ([u8; 2], u32) = ([0, 9], 4096);

/// What a run went through, so that a test can show that it reached the rare branches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub votes: usize,
    pub elections: usize,
    /// Messages that corrected a stale claim.
    pub updates: usize,
    /// Processes that ended in the middle of saving `nodes.conf`.
    pub lost_saves: usize,
}

#[derive(Default)]
struct Scrutineer {
    votes: BTreeSet<(String, u64)>,
    candidates: BTreeSet<(Host, u64)>,
    winners: BTreeMap<u64, Host>,
    /// The current epoch and that of the last vote, as each node last saved them.
    saved: BTreeMap<String, [u64; 2]>,
    last_voter: Option<Host>,
    tally: Tally,
}

thread_local! {
    static SCRUTINEER: RefCell<Option<Scrutineer>> = const { RefCell::new(None) };
}

fn with<T>(act: impl FnOnce(&mut Scrutineer) -> T) -> Option<T> {
    SCRUTINEER.with_borrow_mut(|scrutineer| scrutineer.as_mut().map(act))
}

/// From now on, a breach ends the run. It is for one cluster, since epochs mean nothing across two.
pub fn watch() {
    SCRUTINEER.set(Some(Scrutineer::default()));
    log::watch(|host, line| _ = with(|scrutineer| scrutineer.read(host, line)));
}

pub fn tally() -> Tally {
    with(|scrutineer| scrutineer.tally).expect("elections are being watched")
}

/// The last node to send a vote, if any has since this was last asked.
pub fn take_last_voter() -> Option<Host> {
    with(|scrutineer| scrutineer.last_voter.take()).flatten()
}

pub(crate) fn reset() {
    SCRUTINEER.set(None);
}

/// A node has written these bytes to a link of the bus.
pub(crate) fn sent(host: Host, bytes: &[u8]) {
    with(|scrutineer| {
        let starts = bytes.windows(SENDER_AT + ID_LENGTH);
        starts.filter(|it| it.starts_with(SIGNATURE)).for_each(|it| scrutineer.overhear(host, it));
    });
}

/// A node has synced a folder.
pub(crate) fn saved(host: Host) {
    with(|scrutineer| {
        let Some((id, epochs)) = saved_epochs(host) else { return };
        let before = scrutineer.saved.insert(id, epochs).unwrap_or_default();
        assert!(
            before[0] <= epochs[0] && before[1] <= epochs[1],
            "the saved epochs of {host:?} went back from {before:?} to {epochs:?}"
        );
    });
}

fn saved_epochs(host: Host) -> Option<(String, [u64; 2])> {
    let bytes = host.with_volume(|volume| volume.synced_part(Path::new(NODES_CONF)))?;
    let text = String::from_utf8_lossy(&bytes);
    let vars: Vec<_> = text.lines().next_back()?.split(' ').collect();
    let ["vars", "currentEpoch", current, "lastVoteEpoch", last_vote, ..] = vars[..] else {
        panic!("{host:?} saved no epochs");
    };
    let epochs = [current, last_vote].map(|number| number.parse().expect("an epoch is a number"));
    Some((text[..ID_LENGTH].into(), epochs))
}

impl Scrutineer {
    fn overhear(&mut self, host: Host, header: &[u8]) {
        let length = u32::from_be_bytes(field(header, SIGNATURE.len()));
        let kind = field(header, KIND_AT);
        self.tally.updates += usize::from(kind == UPDATE || kind == MODULE.0 && length > MODULE.1);
        if kind != VOTE {
            return;
        }
        let epoch = u64::from_be_bytes(field(header, EPOCH_AT));
        let voter = String::from_utf8_lossy(&header[SENDER_AT..]).into();
        assert!(self.votes.insert((voter, epoch)), "{host:?} voted twice in epoch {epoch}");
        let is_saved = saved_epochs(host).is_some_and(|(_, [_, last_vote])| last_vote >= epoch);
        assert!(is_saved, "the vote of {host:?} in epoch {epoch} left before it was synced");
        self.tally.votes += 1;
        self.last_voter = Some(host);
    }

    fn read(&mut self, host: Host, line: &str) {
        let epoch_after = |start| line.strip_prefix(start)?.rsplit(' ').next()?.parse().ok();
        self.candidates.extend(epoch_after("Standing to replace").map(|epoch| (host, epoch)));
        // A takeover is announced in the same words, but nobody stood in its epoch.
        if let Some(epoch) = epoch_after("Taking over from")
            && self.candidates.remove(&(host, epoch))
        {
            self.tally.elections += 1;
            if let Some(first) = self.winners.insert(epoch, host) {
                panic!("epoch {epoch} elected both {first:?} and {host:?}");
            }
        }
        if line == log::ENDED {
            let draft = Path::new(NODES_CONF).with_added_extension("tmp");
            self.tally.lost_saves += usize::from(host.files().contains_key(&draft));
        }
    }
}

fn field<const N: usize>(header: &[u8], at: usize) -> [u8; N] {
    *header[at..].first_chunk().expect("the field lies before the sender's id")
}

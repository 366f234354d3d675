//! What must hold after every step, whatever has failed.

use std::collections::{BTreeMap, HashMap};

use slotwise_cluster::wire::{Body, Message};
use slotwise_cluster::{Epoch, NodeId, ShardId, Term, View};

use crate::Node;

/// What a run went through, so that a test can show that it reached the rare branches.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub messages: u64,
    pub votes: u64,
    pub elections: u64,
    pub updates: u64,
    /// Crashes that lost a save which was under way.
    pub lost_saves: u64,
}

#[derive(Default)]
pub(crate) struct Safety {
    /// For each voter and epoch, the candidate.
    votes: HashMap<(NodeId, Epoch), Node>,
    winners: HashMap<Epoch, NodeId>,
    /// The current epoch and that of the last vote, as each node last saved them.
    saved: HashMap<NodeId, [Epoch; 2]>,
    /// The term of each shard's last acknowledged write.
    terms: BTreeMap<ShardId, Term>,
    pub tally: Tally,
}

pub(crate) type Verdict = Result<(), String>;

impl Safety {
    pub fn sent(&mut self, message: &Message, recipient: Node) -> Verdict {
        self.tally.messages += 1;
        self.tally.updates += u64::from(matches!(message.body, Body::Update(_)));
        if message.body != Body::Vote {
            return Ok(());
        }
        self.tally.votes += 1;
        let (voter, epoch) = (message.header.sender, message.header.current_epoch);
        match self.votes.insert((voter, epoch), recipient) {
            Some(first) => {
                Err(format!("{voter:?} voted twice in epoch {epoch}: {first:?} and {recipient:?}"))
            }
            None => Ok(()),
        }
    }

    pub fn elected(&mut self, view: &View) -> Verdict {
        self.tally.elections += 1;
        let (winner, epoch) = (view.my_id(), view.myself().config_epoch);
        match self.winners.insert(epoch, winner) {
            Some(first) => Err(format!("epoch {epoch} elected both {first:?} and {winner:?}")),
            None => Ok(()),
        }
    }

    /// `lineage` is the terms that the primary's data has been through, up to its own.
    pub fn acknowledged(&mut self, shard: ShardId, primary: NodeId, lineage: &[Term]) -> Verdict {
        let term = lineage.last().copied().unwrap_or_default();
        match self.terms.insert(shard, term) {
            Some(last) if last > term => {
                Err(format!("{primary:?} was not fenced: it wrote in term {term}, after {last}"))
            }
            Some(last) if !lineage.contains(&last) => {
                let terms = Vec::from_iter(lineage.iter().map(Term::to_string)).join(" ");
                Err(format!("{primary:?} went back: its terms {terms} leave out {last}"))
            }
            _ => Ok(()),
        }
    }

    /// Reads the text itself, and not through the parser that is under test.
    pub fn saved(&mut self, text: &str) -> Verdict {
        let id = NodeId::parse(&text[..NodeId::LENGTH]).ok_or("the first line has no id")?;
        let vars: Vec<_> = text.lines().next_back().unwrap_or_default().split(' ').collect();
        let ["vars", "currentEpoch", current, "lastVoteEpoch", last_vote, ..] = vars[..] else {
            return Err(format!("{id:?} saved no epochs"));
        };
        let epochs = [current, last_vote].map(|number| Epoch(number.parse().unwrap_or(0)));
        match self.saved.insert(id, epochs) {
            Some(before) if before[0] > epochs[0] || before[1] > epochs[1] => {
                Err(format!("the saved epochs of {id:?} went back from {before:?} to {epochs:?}"))
            }
            _ => Ok(()),
        }
    }
}

//! A primary's answer to PSYNC. A replica that knows terms is told more than a stock one.

use slotwise_bus::{Position, Term};

use crate::clients::modes::Handshake;
use crate::history::History;
use crate::history::origin::Origin;

#[derive(Debug, PartialEq)]
pub enum Offer {
    Stream {
        id: String,
        /// The primary's term, and the offset at which it began.
        term: Position,
        /// The primary's offset when it answered, if it has said.
        end: u64,
    },
    Snapshot {
        origin: Origin,
        /// The offset up to which it is known to have the replica's history.
        shared: Option<u64>,
    },
}

pub fn stream(history: &mut History, replica: &Handshake) -> String {
    let (Position { term, offset: since }, end) = (history.latest_term(), history.offset());
    let id = history.share_id();
    match (replica.knows_terms, replica.takes_new_ids) {
        (true, _) => format!("CONTINUE {id} {term} {since} {end}"),
        (false, true) => format!("CONTINUE {id}"),
        (false, false) => "CONTINUE".into(),
    }
}

pub fn snapshot(history: &mut History, replica: &Handshake, shared: Option<u64>) -> String {
    let offset = history.offset();
    let answer = format!("FULLRESYNC {} {offset}", history.share_id());
    match shared.filter(|_| replica.knows_terms) {
        Some(shared) => format!("{answer} {shared}"),
        None => answer,
    }
}

impl Offer {
    /// `ours` is the place from which the replica asked to go on.
    pub fn parse(answer: &str, ours: Option<&Origin>) -> Option<Offer> {
        let words: Vec<_> = answer.split(' ').collect();
        Some(match words[..] {
            ["+CONTINUE", id, term, since, end] => {
                let term = Position { term: Term::parse(term)?, offset: since.parse().ok()? };
                ours.and(Some(Offer::Stream { id: id.into(), term, end: end.parse().ok()? }))?
            }
            ["+CONTINUE", ref id @ ..] => {
                let id = id.first().copied().unwrap_or(&ours?.id).into();
                ours.and(Some(Offer::Stream { id, term: Position::default(), end: 0 }))?
            }
            ["+FULLRESYNC", id, offset, ref shared @ ..] => {
                let origin = Origin::parse(id, offset, "0")?;
                let shared = shared.first().and_then(|shared| shared.parse().ok());
                let shared = shared.or(ours.filter(|ours| ours.id == id).map(|_| origin.offset));
                Offer::Snapshot { origin, shared }
            }
            _ => return None,
        })
    }
}

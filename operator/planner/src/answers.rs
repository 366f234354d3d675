//! Makes a [`Report`] of what a node has answered.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use slotwise_resp::Value;
use slotwise_slot::SlotSet;

use crate::{Export, MalformedView, Memory, Report, View};

/// The replies to these commands, asked in this order.
pub struct Answers<'a> {
    pub info: &'a str,
    pub cluster_info: &'a str,
    /// CLUSTER GETSLOTMIGRATIONS. A node from before atomic moves gives an error, and has none.
    pub moves: &'a Value,
    pub nodes: &'a str,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("it is loading its data")]
    Loading,
    #[error("it is changing its role")]
    ChangingRole,
    #[error("its reply to {0} is malformed")]
    Malformed(&'static str),
    #[error(transparent)]
    View(#[from] MalformedView),
}

impl Answers<'_> {
    /// It lacks what takes further questions: the drift, the keys in open slots and the weights.
    pub fn report(&self, address: SocketAddr) -> Result<Report, Unusable> {
        let info = |name| field(self.info, name);
        if info("loading") == "1" {
            return Err(Unusable::Loading);
        }
        let (exports, move_failure) = exports(self.moves.as_items().unwrap_or_default())
            .ok_or(Unusable::Malformed("CLUSTER GETSLOTMIGRATIONS"))?;
        let (view, is_replica): (View, _) = (self.nodes.parse()?, info("role") == "slave");
        if is_replica != view.myself().primary.is_some() {
            return Err(Unusable::ChangingRole);
        }
        // A count that is missing must not pass for zero, which would allow the data to be replaced.
        if !self.info.contains("# Keyspace") {
            return Err(Unusable::Malformed("INFO"));
        }
        let number = |text: &str| text.parse().or(Err(Unusable::Malformed("INFO")));
        let keys = info("db0").split(',').find_map(|part| part.strip_prefix("keys="));
        Ok(Report {
            address,
            view,
            is_serving: field(self.cluster_info, "cluster_state") == "ok",
            is_synced: info("master_link_status") == "up",
            has_followed: info("master_link_down_since_seconds") != "-1",
            offset: number(info(if is_replica {
                "slave_repl_offset"
            } else {
                "master_repl_offset"
            }))?,
            keys: keys.map_or(Ok(0), number)?,
            memory: Memory {
                used: number(info("used_memory"))?,
                limit: Some(number(info("maxmemory"))?).filter(|&limit| limit > 0),
            },
            drift: BTreeMap::new(),
            exports,
            move_failure,
            keys_in_open_slots: BTreeMap::new(),
            weights: None,
        })
    }
}

/// The moves from a node that are under way, and why the last one that ended has failed.
fn exports(moves: &[Value]) -> Option<(Vec<Export>, Option<String>)> {
    let (mut running, mut last_failure) = (Vec::new(), None);
    for fields in moves {
        let text = |name| entry(fields, name)?.as_str();
        match (text("operation")?, text("state")?) {
            ("EXPORT", "failed") => _ = last_failure.get_or_insert(text("message")),
            ("EXPORT", "success" | "cancelled") => _ = last_failure.get_or_insert(None),
            ("EXPORT", _) => running.push(Export {
                slots: SlotSet::parse(text("slot_ranges")?)?,
                target: text("target_node")?.into(),
                bytes: entry(fields, "bytes_moved")?.as_int()? as u64,
            }),
            _ => {}
        }
    }
    Some((running, last_failure.flatten().map(String::from)))
}

/// A value of a map, which RESP2 gives as a flat array.
pub fn entry<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    let (pairs, _) = map.as_items()?.as_chunks();
    pairs.iter().find_map(|[key, value]| (key.as_str() == Some(name)).then_some(value))
}

/// A field of an INFO reply; empty if it is not there.
pub fn field<'a>(info: &'a str, name: &str) -> &'a str {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default()
}

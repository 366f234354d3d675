//! Makes a [`Report`] of what a node has answered.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use slotwise_resp::Value;
use slotwise_slot::SlotSet;

use crate::{Export, MalformedView, Memory, Report, SetAside, Term, View};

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
        let term = given(info("history_term"))
            .map(|text| Term::parse(text).ok_or(Unusable::Malformed("INFO")));
        let copies = given(info("set_aside_copies")).map_or(Ok(0), number)?;
        Ok(Report {
            address,
            view,
            is_serving: field(self.cluster_info, "cluster_state") == "ok",
            is_synced: info("master_link_status") == "up",
            has_followed: match info("replica_is_current") {
                "" => info("master_link_down_since_seconds") != "-1",
                is_current => is_current == "1",
            },
            term: term.transpose()?,
            offset: number(info(if is_replica {
                "slave_repl_offset"
            } else {
                "master_repl_offset"
            }))?,
            awaited: given(field(self.cluster_info, "cluster_awaited_node")).map(Into::into),
            set_aside: (copies > 0).then(|| SetAside {
                run: info("run_id").into(),
                copies,
                file: info("set_aside_file").into(),
            }),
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

fn given(value: &str) -> Option<&str> {
    (!value.is_empty()).then_some(value)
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

#[cfg(test)]
mod tests {
    use super::*;

    fn report(info: &str, cluster_info: &str) -> Result<Report, Unusable> {
        let info = format!(
            "run_id:r\r\nrole:slave\r\nslave_repl_offset:7\r\nused_memory:1\r\nmaxmemory:0\r\n\
             master_link_down_since_seconds:3\r\n{}\r\n# Keyspace\r\n",
            info.replace(' ', "\r\n")
        );
        let (moves, nodes) = (&Value::Array(Vec::new()), "a :0@0 myself,slave b 0 0 0 connected");
        Answers { info: &info, cluster_info, moves, nodes }.report(([127, 0, 0, 1], 1).into())
    }

    #[test]
    fn an_earlier_release_names_no_term_and_is_judged_by_its_link() {
        let report = report("", "").unwrap();
        assert_eq!((report.term, report.awaited, report.set_aside), (None, None, None));
        assert!(report.has_followed);
    }

    #[test]
    fn the_fields_of_a_history_are_read() {
        let info =
            "history_term:4.2 replica_is_current:0 set_aside_copies:2 set_aside_file:/d/a.rdb";
        let seen = report(info, "cluster_awaited_node:b\r\n").unwrap();
        assert_eq!((seen.term, seen.has_followed), (Term::parse("4.2"), false));
        assert_eq!(seen.awaited, Some("b".into()));
        let set_aside = SetAside { run: "r".into(), copies: 2, file: "/d/a.rdb".into() };
        assert_eq!(seen.set_aside, Some(set_aside));
        assert_eq!(report("set_aside_copies:0", "").unwrap().set_aside, None);
        assert_eq!(report("history_term:4", "").unwrap_err(), Unusable::Malformed("INFO"));
    }
}

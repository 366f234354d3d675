//! What the operator asks of one node, and tells it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use slotwise_planner::{Command, Export, Memory, Report, View};
use slotwise_resp::Value;
use slotwise_slot::{Slot, SlotSet};

use crate::connection::{Access, Connection, Login};

const OPEN_SLOTS_AT_ONCE: usize = 64;
/// For how long one pass moves keys, and how long the source may wait for the target.
const KEY_MOVING: Duration = Duration::from_secs(1);

/// Where a member should be, and how to tell that it is the one that answers there. An address
/// alone proves nothing: it may have passed to another member, or to another cluster.
#[derive(Clone)]
pub struct Target {
    pub address: SocketAddr,
    pub identity: String,
    /// Empty if members announce none.
    pub hostname: String,
    pub access: Access,
}

/// Commands go over the connection that gave the report, so they cannot reach another node.
pub struct Node {
    connection: Connection,
    held: Held,
}

/// The credentials that a node has loaded, by their digests. Each is empty where there is none.
#[derive(Clone)]
pub struct Held {
    pub credentials: String,
    pub certificate: String,
    /// What it could not use of them.
    pub error: String,
}

impl Node {
    pub async fn observe(target: &Target) -> Result<(Node, Report)> {
        let mut node = Connection::open(target.address, &target.access).await?;
        let info = node.call(&["INFO"]).await?;
        ensure!(field(&info, "loading") != "1", "it is loading its data");
        let cluster = node.call(&["CLUSTER", "INFO"]).await?;
        ensure!(
            field(&cluster, "cluster_identity") == target.identity,
            "a node of another cluster has its address"
        );
        // A node from before atomic moves answers with an error, and has none.
        let moves = node.ask(&["CLUSTER", "GETSLOTMIGRATIONS"]).await?;
        let (exports, move_failure) = exports(moves.as_items().unwrap_or_default())
            .context("its reply to CLUSTER GETSLOTMIGRATIONS is malformed")?;
        let view: View = node.call(&["CLUSTER", "NODES"]).await?.parse()?;
        ensure!(view.myself().hostname == target.hostname, "another member has its address");
        let is_replica = field(&info, "role") == "slave";
        ensure!(is_replica == view.myself().primary.is_some(), "it is changing its role");

        let mut keys_in_open_slots = BTreeMap::new();
        for slot in view.open_slots().take(OPEN_SLOTS_AT_ONCE) {
            let count = node.ask(&["CLUSTER", "COUNTKEYSINSLOT", &slot.to_string()]).await?;
            keys_in_open_slots
                .insert(slot, count.as_int().context("it does not count keys")? as u64);
        }

        // A count that is missing must not pass for zero, which would allow the data to be replaced.
        let number = |text: &str| text.parse().context("its reply to INFO is malformed");
        let keys = field(&info, "db0").split(',').find_map(|part| part.strip_prefix("keys="));
        ensure!(info.contains("# Keyspace"), "its reply to INFO is malformed");
        let report = Report {
            address: target.address,
            view,
            is_serving: field(&cluster, "cluster_state") == "ok",
            is_synced: field(&info, "master_link_status") == "up",
            has_followed: field(&info, "master_link_down_since_seconds") != "-1",
            offset: number(field(
                &info,
                if is_replica { "slave_repl_offset" } else { "master_repl_offset" },
            ))?,
            keys: keys.map_or(Ok(0), number)?,
            memory: Memory {
                used: number(field(&info, "used_memory"))?,
                limit: Some(number(field(&info, "maxmemory"))?).filter(|&limit| limit > 0),
            },
            drift: BTreeMap::new(),
            exports,
            move_failure,
            keys_in_open_slots,
            weights: None,
        };
        let [credentials, certificate, error] =
            ["credentials_digest", "tls_digest", "credentials_error"]
                .map(|name| field(&info, name).into());
        Ok((Node { connection: node, held: Held { credentials, certificate, error } }, report))
    }

    pub fn held(&self) -> Held {
        self.held.clone()
    }

    pub async fn tell(&mut self, command: &Command) -> Result<()> {
        let words = command.words();
        self.connection.call(&words).await.map(drop).with_context(|| words[..2].join(" "))
    }

    /// Gives `None` if the node refuses, as one does whose CONFIG is renamed.
    pub async fn directives(
        &mut self,
        names: &BTreeSet<&str>,
    ) -> Result<Option<BTreeMap<String, String>>> {
        let words: Vec<&str> = ["CONFIG", "GET"].into_iter().chain(names.iter().copied()).collect();
        if names.is_empty() {
            return Ok(None);
        }
        let reply = self.connection.ask(&words).await?;
        let pair =
            |[name, value]: &[Value; 2]| Some((name.as_str()?.into(), value.as_str()?.into()));
        Ok(reply.as_items().map(|items| items.as_chunks().0.iter().filter_map(pair).collect()))
    }

    pub async fn configure(&mut self, directives: &BTreeMap<String, String>) -> Result<()> {
        let mut words = vec!["CONFIG", "SET"];
        words.extend(directives.iter().flat_map(|(name, value)| [name.as_str(), value]));
        self.connection.call(&words).await.map(drop)
    }

    /// The bytes in each slot of the node that has any.
    pub async fn weigh(&mut self) -> Result<BTreeMap<Slot, u64>> {
        self.connection.expect_long_reply();
        let rows =
            self.connection.demand(&["CLUSTER", "SLOT-STATS", "SLOTSRANGE", "0", "16383"]).await?;
        let weight = |row: &Value| {
            let [slot, stats] = row.as_items()? else { return None };
            Some((Slot::new(slot.as_int()?)?, entry(stats, "memory-bytes")?.as_int()? as u64))
        };
        let weights = rows.as_items().and_then(|rows| rows.iter().map(weight).collect());
        let mut weights: BTreeMap<_, _> = weights.context("the reply is malformed")?;
        weights.retain(|_, bytes| *bytes > 0);
        Ok(weights)
    }

    /// Moves keys of an open slot until none is left, or for a short while.
    pub async fn move_keys(&mut self, slot: Slot, to: SocketAddr) -> Result<()> {
        let (started, login) = (Instant::now(), self.connection.login.clone());
        let migrate =
            format!("MIGRATE {} {}  0 {} REPLACE", to.ip(), to.port(), KEY_MOVING.as_millis());
        while started.elapsed() < KEY_MOVING {
            let keys = self
                .connection
                .demand(&["CLUSTER", "GETKEYSINSLOT", &slot.to_string(), "100"])
                .await?;
            let Some(keys @ [_, ..]) = keys.as_items() else { break };
            // The two spaces give the empty word that stands for the list of keys.
            let mut words: Vec<&[u8]> = migrate.split(' ').map(str::as_bytes).collect();
            words.extend(
                login
                    .iter()
                    .flat_map(|Login { user, password }| [b"AUTH2", user.as_bytes(), password]),
            );
            words.push(b"KEYS");
            words.extend(keys.iter().filter_map(Value::as_bytes));
            self.connection.demand(&words).await.context("MIGRATE")?;
        }
        Ok(())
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
fn entry<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    let (pairs, _) = map.as_items()?.as_chunks();
    pairs.iter().find_map(|[key, value]| (key.as_str() == Some(name)).then_some(value))
}

/// A field of an INFO reply; empty if it is not there.
pub fn field<'a>(info: &'a str, name: &str) -> &'a str {
    info.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default()
}

//! What the operator asks of one node, and tells it.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use slotwise_planner::answers::{Answers, entry, field};
use slotwise_planner::{Command, Report};
use slotwise_resp::Value;
use slotwise_slot::Slot;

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
        let cluster = node.call(&["CLUSTER", "INFO"]).await?;
        ensure!(
            field(&cluster, "cluster_identity") == target.identity,
            "a node of another cluster has its address"
        );
        let moves = node.ask(&["CLUSTER", "GETSLOTMIGRATIONS"]).await?;
        let nodes = node.call(&["CLUSTER", "NODES"]).await?;
        let answers = Answers { info: &info, cluster_info: &cluster, moves: &moves, nodes: &nodes };
        let mut report = answers.report(target.address)?;
        ensure!(report.view.myself().hostname == target.hostname, "another member has its address");
        for slot in report.view.open_slots().take(OPEN_SLOTS_AT_ONCE) {
            let count = node.ask(&["CLUSTER", "COUNTKEYSINSLOT", &slot.to_string()]).await?;
            let count = count.as_int().context("it does not count keys")?;
            report.keys_in_open_slots.insert(slot, count as u64);
        }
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

//! What a story can see of its cluster: what clients are told, and the logs.

use std::time::Duration;

use futures_util::future::join_all;
use slotwise_host::time::sleep;
use slotwise_machines::{Host, now};
use slotwise_resp::Value;
use slotwise_slot::Slot;

use super::view::{View, field_of};
use super::{Cluster, Millis, ask, exchange, id, ms, tag};

/// A node that holds a command for longer is taken not to serve it.
const MOMENT: Millis = 20;

impl Cluster {
    pub fn running(&self) -> Vec<Host> {
        self.nodes.iter().copied().filter(|node| node.is_running()).collect()
    }

    /// The same command for a key in each shard.
    fn for_each_shard(&self, command: impl Fn(String) -> String) -> Vec<String> {
        self.first_slots().map(|slot| command(tag(slot))).collect()
    }

    /// Tries a write that changes nothing.
    pub async fn takes_writes(&self, node: Host) -> bool {
        let probes = self.for_each_shard(|tag| format!("DEL {tag}absent"));
        exchange(node, &probes, MOMENT).await.contains(&Value::Int(0))
    }

    /// Offers a node a write for its shard. Returns the write's number if it is acknowledged.
    pub async fn write(&self, node: Host) -> Option<u64> {
        self.write_within(node, 1000).await
    }

    pub async fn write_within(&self, node: Host, patience: Millis) -> Option<u64> {
        let number = self.writes.replace(self.writes.get() + 1);
        let writes = self.for_each_shard(|tag| format!("RPUSH {tag}log {number}"));
        let replies = exchange(node, &writes, patience).await;
        replies.iter().any(|reply| reply.as_int().is_some()).then_some(number)
    }

    /// The numbers of the writes that a node holds.
    pub async fn data(&self, node: Host) -> Vec<u64> {
        let mut reads = self.for_each_shard(|tag| format!("LRANGE {tag}log 0 -1"));
        reads.insert(0, "READONLY".into());
        let replies = exchange(node, &reads, 1000).await;
        let logs: Vec<_> = replies.iter().filter_map(Value::as_items).collect();
        assert!(!logs.is_empty(), "{node:?} serves no reads: {replies:?}");
        logs.concat().iter().map(|number| number.as_str().unwrap().parse().unwrap()).collect()
    }

    /// When a node first logged a line with these words.
    pub fn logged(&self, node: Host, words: &str) -> Option<Duration> {
        let lines = self.lines.borrow();
        let found = lines.iter().find(|(_, host, line)| *host == node && line.contains(words));
        found.map(|&(time, ..)| time)
    }

    /// Of the running nodes that answer.
    pub async fn views(&self) -> Vec<(Host, View)> {
        let look = async |node| Some((node, View::of(node).await?));
        join_all(self.running().into_iter().map(look)).await.into_iter().flatten().collect()
    }

    /// The owner of a slot, on which all running nodes must agree.
    pub async fn owner_of(&self, slot: Slot) -> Host {
        let views = self.views().await;
        let first = views[0].1.owner(slot);
        let agreed = first.filter(|_| views.iter().all(|(_, view)| view.owner(slot) == first));
        let owner = self.nodes.iter().find(|&&node| Some(id(node).as_str()) == agreed);
        *owner.unwrap_or_else(|| panic!("slot {slot} has no agreed owner: {views:#?}"))
    }

    /// The running nodes that take themselves for replicas of `primary`.
    pub async fn replicas_of(&self, primary: Host) -> Vec<Host> {
        let (views, id) = (self.views().await.into_iter(), Some(id(primary)));
        views.filter(|(_, view)| view.myself().primary == id).map(|(node, _)| node).collect()
    }

    /// The primary and the first replica of a shard. Shards count in the order of their slots.
    pub async fn shard(&self, index: usize) -> (Host, Host) {
        let primary = self.owner_of(self.first_slots().nth(index).unwrap()).await;
        (primary, self.replicas_of(primary).await[0])
    }

    /// Returns how long it took, or fails after three simulated minutes.
    pub async fn until(&self, what: &str, mut condition: impl AsyncFnMut() -> bool) -> Millis {
        let start = now();
        while !condition().await {
            let waited = now() - start;
            if waited > Duration::from_secs(180) {
                panic!("gave up waiting until {what}\n{}", self.describe().await);
            }
            sleep(ms(1) / 2 + (waited / 25).min(ms(40))).await;
        }
        (now() - start).as_millis() as Millis
    }

    pub async fn until_serving(&self, node: Host) -> Millis {
        self.until("it serves", async || self.takes_writes(node).await).await
    }

    pub async fn until_quiet(&self) -> Millis {
        self.until("the cluster is quiet", async || self.is_quiet().await).await
    }

    /// Whether the running nodes serve, agree on each other's roles and slots, see each other as
    /// healthy, and every replica has all its primary's data.
    pub async fn is_quiet(&self) -> bool {
        let running = self.running();
        // This is cheap to ask, and most often decides.
        if let Some(&node) = running.first() {
            let info = exchange(node, &["CLUSTER INFO"], 1000).await;
            if info.first().is_none_or(|info| field_of(info, "cluster_state") != "ok") {
                return false;
            }
        }
        let views = self.views().await;
        let is_known = |actual| views.iter().all(|(_, view)| view.shows(actual));
        if views.len() < running.len() || !views.iter().all(|(_, view)| is_known(view.myself())) {
            return false;
        }
        let at_work = views.iter().map(|(node, view)| self.offset_at_work(*node, view));
        let offsets: Vec<_> = join_all(at_work).await.into_iter().flatten().collect();
        let agrees = |(leader, offset): &(String, String)| {
            offsets.iter().all(|it| it.0 != *leader || it.1 == *offset)
        };
        let voters = views.iter().filter(|(_, view)| view.myself().is_voter()).count();
        let owners = |view: &View| view.members.iter().filter(|it| it.is_voter()).count();
        offsets.len() == views.len()
            && offsets.iter().all(agrees)
            && views.iter().all(|(_, view)| owners(view) == voters)
    }

    /// The id of a node's leader and its own offset, if it serves or follows.
    async fn offset_at_work(&self, node: Host, view: &View) -> Option<(String, String)> {
        let replies = exchange(node, &["CLUSTER INFO", "INFO replication"], 1000).await;
        let ([cluster, info], myself) = (replies.first_chunk()?, view.myself());
        let (is_at_work, offset) = match myself.primary {
            Some(_) => (field_of(info, "master_link_status") == "up", "slave_repl_offset"),
            None if myself.is_voter() => {
                let last = Slot::parse(myself.slots.rsplit([' ', '-']).next()?)?;
                let replies = exchange(node, &[format!("DEL {}absent", tag(last))], MOMENT).await;
                (replies == [Value::Int(0)], "master_repl_offset")
            }
            None => (true, "master_repl_offset"),
        };
        let leader = myself.primary.as_ref().unwrap_or(&myself.id);
        (is_at_work && field_of(cluster, "cluster_state") == "ok")
            .then(|| (leader.clone(), field_of(info, offset).into()))
    }

    /// The first few running nodes, for a failure's message.
    async fn describe(&self) -> String {
        let mut text = String::new();
        for node in self.running().into_iter().take(8) {
            let replies = exchange(node, &["CLUSTER INFO", "INFO replication"], 1000).await;
            let lines = replies.iter().filter_map(Value::as_str).flat_map(str::lines);
            let topics = ["cluster_state", "awaited", "history", "link_status", "repl_offset"];
            let facts: Vec<_> = lines.filter(|it| topics.iter().any(|t| it.contains(t))).collect();
            let nodes = ask(node, "CLUSTER NODES").await.unwrap_or(Value::Null);
            text += &format!("{node:?} {facts:?}\n{}", nodes.as_str().unwrap_or_default());
        }
        text
    }
}

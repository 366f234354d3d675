//! What one node says of itself and of the others.

use slotwise_machines::Host;
use slotwise_resp::Value;
use slotwise_slot::{Slot, SlotSet};

use super::{exchange, id, must};

/// A line of CLUSTER NODES, and what CLUSTER SHARDS adds to it.
#[derive(Debug)]
pub struct Member {
    pub id: String,
    pub address: String,
    flags: String,
    pub primary: Option<String>,
    pub config_epoch: u64,
    pub slots: String,
    pub offset: i64,
    pub has_copy: bool,
}

impl Member {
    fn parse(line: &str, shards: &Value) -> Member {
        let words: Vec<_> = line.split(' ').collect();
        let slots: Vec<_> = words[8..].iter().copied().filter(|it| !it.starts_with('[')).collect();
        let teams = shards.as_items().into_iter().flatten();
        let mut nodes = teams.filter_map(|shard| entry(shard, "nodes")?.as_items()).flatten();
        let node = nodes.find(|node| entry(node, "id").and_then(Value::as_str) == Some(words[0]));
        let detail = |name| entry(node?, name);
        Member {
            id: words[0].into(),
            address: words[1].into(),
            flags: words[2].into(),
            primary: (words[3] != "-").then(|| words[3].into()),
            config_epoch: words[6].parse().unwrap(),
            slots: slots.join(" "),
            offset: detail("replication-offset").and_then(Value::as_int).unwrap_or(-1),
            has_copy: detail("health").and_then(Value::as_str) == Some("online"),
        }
    }

    pub fn is(&self, flag: &str) -> bool {
        self.flags.split(',').any(|it| it == flag)
    }

    pub fn is_up(&self) -> bool {
        !self.is("fail") && !self.is("fail?")
    }

    pub fn is_voter(&self) -> bool {
        !self.slots.is_empty()
    }
}

fn entry<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    let (pairs, _) = map.as_items()?.as_chunks();
    pairs.iter().find_map(|[key, value]| (key.as_str() == Some(name)).then_some(value))
}

#[derive(Debug)]
pub struct View {
    pub members: Vec<Member>,
}

impl View {
    pub(super) async fn of(node: Host) -> Option<View> {
        let replies = exchange(node, &["CLUSTER NODES", "CLUSTER SHARDS"], 1000).await;
        let [Value::Bulk(nodes), shards] = &replies[..] else { return None };
        let lines = str::from_utf8(nodes).unwrap().lines();
        Some(View { members: lines.map(|line| Member::parse(line, shards)).collect() })
    }

    pub fn myself(&self) -> &Member {
        self.members.iter().find(|member| member.is("myself")).unwrap()
    }

    pub fn get(&self, id: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.id == id)
    }

    pub fn member(&self, node: Host) -> &Member {
        self.get(&id(node)).unwrap_or_else(|| panic!("{node:?} is not in {self:#?}"))
    }

    pub fn owner(&self, slot: Slot) -> Option<&str> {
        let owns = |it: &&Member| SlotSet::parse(&it.slots).is_some_and(|set| set.contains(slot));
        self.members.iter().find(owns).map(|member| member.id.as_str())
    }

    /// Whether this node sees another as that sees itself.
    pub(super) fn shows(&self, actual: &Member) -> bool {
        self.get(&actual.id).is_some_and(|seen| {
            seen.is_up()
                && seen.has_copy
                && (&seen.primary, &seen.slots) == (&actual.primary, &actual.slots)
                && seen.address == actual.address
                && (!actual.is_voter() || seen.config_epoch == actual.config_epoch)
        })
    }
}

pub async fn view(node: Host) -> View {
    View::of(node).await.unwrap_or_else(|| panic!("{node:?} does not answer"))
}

/// A field of INFO or of CLUSTER INFO. It is empty if it is not there.
pub async fn field(node: Host, name: &str) -> String {
    let command = if name.starts_with("cluster_") { "CLUSTER INFO" } else { "INFO replication" };
    field_of(&must(node, command).await, name).into()
}

pub(super) fn field_of<'a>(info: &'a Value, name: &str) -> &'a str {
    let mut lines = info.as_str().unwrap_or_default().lines();
    lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default()
}

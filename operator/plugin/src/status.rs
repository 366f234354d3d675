//! The state of a cluster, for a terminal or as JSON.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use slotwise_slot::{Slot, SlotSet};

use crate::cluster::{Cluster, Member, text};
use crate::kubectl::Kubectl;
use crate::print;

const WIDTH: usize = 64;
const MARKS: &[u8] = b"0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ";

pub fn show(kubectl: &Kubectl, name: &str, watches: bool, as_json: bool) -> Result<()> {
    let redraws = watches && !as_json && std::io::stdout().is_terminal();
    let mut shown = String::new();
    loop {
        let state = gather(&Cluster::read(kubectl, name)?);
        let page = if as_json { format!("{state:#}\n") } else { draw(&state) };
        if page != shown {
            let gap = if redraws {
                "\x1b[H\x1b[2J"
            } else if shown.is_empty() {
                ""
            } else {
                "\n"
            };
            print(&format!("{gap}{page}"))?;
            shown = page;
        }
        if !watches {
            return Ok(());
        }
        std::thread::sleep(Duration::from_secs(2));
    }
}

pub fn gather(cluster: &Cluster) -> Value {
    let pages = cluster.of_each(|member| cluster.metrics(member).unwrap_or_default());
    let figure = |page: &str, name: &str| {
        page.lines()
            .find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse::<u64>().ok())
    };
    let members = || cluster.members.iter().zip(&pages);
    let describe = |(member, page): (&Member, &String)| {
        let primary =
            members().find(|(other, _)| other.shard == member.shard && other.is_primary());
        let offset = |page| figure(page, "redis_master_repl_offset");
        let is_synced = figure(page, "redis_master_link_up").map(|up| up == 1);
        // The primary's own figures are of one moment, which two members' are not.
        let ip = format!(
            "redis_connected_slave_offset_bytes{{slave_ip=\"{}\"",
            text(&member.pod["status"]["podIP"])
        );
        let lag = primary.filter(|_| is_synced == Some(true)).and_then(|(_, ahead)| {
            let confirmed = ahead.lines().find(|line| line.starts_with(&ip))?.rsplit(' ').next()?;
            Some(offset(ahead)?.saturating_sub(confirmed.parse().ok()?))
        });
        json!({
            "name": member.name,
            "shard": member.shard,
            "role": member.role,
            "host": member.pod["spec"]["nodeName"],
            "zone": member.pod["metadata"]["labels"]["topology.kubernetes.io/zone"],
            "inSync": is_synced,
            "lagBytes": lag,
            "keys": offset(page).map(|_| figure(page, r#"redis_db_keys{db="db0"}"#).unwrap_or(0)),
            "usedMemoryBytes": figure(page, "redis_memory_used_bytes"),
            "maxMemoryBytes": figure(page, "redis_memory_max_bytes").filter(|&limit| limit > 0),
        })
    };
    let status = &cluster.resource["status"];
    json!({
        "name": cluster.name,
        "phase": status["phase"],
        "message": status["message"],
        "conditions": status["conditions"],
        "moves": status["moves"],
        "slots": status["record"]["shards"],
        "members": members().map(describe).collect::<Value>(),
    })
}

pub fn draw(state: &Value) -> String {
    let mut page = match state["phase"].as_str() {
        Some(phase) => {
            format!("{} is {phase}: {}\n", text(&state["name"]), text(&state["message"]))
        }
        None => format!("No operator has seen {} yet.\n", text(&state["name"])),
    };
    let items = |name| state[name].as_array().into_iter().flatten();
    if let Some(risk) =
        items("conditions").find(|one| one["type"] == "AtRisk" && one["status"] == "True")
    {
        page += &format!("At risk: {}\n", text(&risk["message"]));
    }
    page += &format!("\nSlots  [{}]\n", slot_map(&state["slots"]));
    if let [Some(moved), Some(left)] =
        ["slotsMoved", "slotsLeft"].map(|name| state["moves"][name].as_u64())
        && moved + left > 0
    {
        let bar = "#".repeat(WIDTH * moved as usize / (moved + left) as usize);
        page += &format!("Moved  [{bar:WIDTH$}] {moved} of {}\n", moved + left);
    }

    let row = |member: &Value| {
        let word = |name: &str| match &member[name] {
            Value::Number(number) => number.to_string(),
            other => other.as_str().filter(|word| !word.is_empty()).unwrap_or("-").into(),
        };
        let size = |name: &str| member[name].as_u64().map_or("-".into(), bytes);
        let owned = SlotSet::parse(text(&state["slots"][word("shard")]))
            .filter(|_| member["role"] == "primary");
        let limit = member["maxMemoryBytes"].as_u64().map(|limit| format!(" of {}", bytes(limit)));
        [
            word("shard"),
            word("name"),
            word("role"),
            owned.map_or("-".into(), |slots| slots.len().to_string()),
            word("host"),
            word("zone"),
            if member["inSync"] == false { "not in sync".into() } else { size("lagBytes") },
            word("keys"),
            size("usedMemoryBytes") + &limit.unwrap_or_default(),
        ]
    };
    let head = ["SHARD", "MEMBER", "ROLE", "SLOTS", "HOST", "ZONE", "LAG", "KEYS", "MEMORY"]
        .map(String::from);
    let rows: Vec<_> = [head].into_iter().chain(items("members").map(row)).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0) + 2;
    for row in &rows {
        let cells =
            row.iter().enumerate().map(|(column, cell)| format!("{cell:0$}", width(column)));
        page += &format!("\n{}", cells.collect::<String>().trim_end());
    }
    page + "\n"
}

/// Each mark is the shard that has the most of its stretch of slots, or a dot if any has no owner.
fn slot_map(shards: &Value) -> String {
    let shard = |(number, slots): (&String, &Value)| {
        Some((number.parse::<usize>().ok()?, SlotSet::parse(text(slots))?))
    };
    let shards: Vec<_> = shards.as_object().into_iter().flatten().filter_map(shard).collect();
    let mark = |stretch: &[Slot]| {
        let stretch: SlotSet = stretch.iter().copied().collect();
        let shares =
            || shards.iter().map(|(number, slots)| (slots.intersection(&stretch).len(), number));
        let is_covered = shares().map(|(count, _)| count).sum::<usize>() >= stretch.len();
        shares()
            .max()
            .filter(|_| is_covered)
            .map_or('.', |(_, number)| MARKS[number % MARKS.len()].into())
    };
    Slot::all().collect::<Vec<_>>().chunks(Slot::COUNT / WIDTH).map(mark).collect()
}

fn bytes(count: u64) -> String {
    let power = (count.max(1).ilog2() / 10).min(4);
    let unit = ["B", "Ki", "Mi", "Gi", "Ti"][power as usize];
    format!("{:.*}{unit}", usize::from(power > 0), count as f64 / 1024f64.powi(power as i32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cluster_that_is_scaling_shows_its_slots_its_progress_and_a_replica_that_lags() {
        let state = json!({
            "name": "demo", "phase": "Scaling", "message": "moving",
            "slots": {"0": "0-4095", "1": "4096-12287"},
            "moves": {"slotsMoved": 1, "slotsLeft": 3},
            "members": [
                {"name": "demo-0", "shard": 0, "role": "primary", "usedMemoryBytes": 1536, "maxMemoryBytes": 1 << 30},
                {"name": "demo-1", "shard": 0, "role": "replica", "inSync": false},
            ],
        });
        let page = draw(&state);
        let map = ["0".repeat(16), "1".repeat(32), ".".repeat(16)].concat();
        for part in [
            &map,
            &format!("[{:64}] 1 of 4", "#".repeat(16)),
            "primary  4096",
            "1.5Ki of 1.0Gi",
            "not in sync",
        ] {
            assert!(page.contains(part), "{part} in\n{page}");
        }
    }
}

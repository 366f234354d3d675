//! CLUSTER SLOT-STATS: the keys and bytes of each slot of this shard.

use slotwise_commands::arguments::{Options, keyword};
use slotwise_commands::{Args, Outcome, Stop, Store, fail};
use slotwise_resp::Reply;
use slotwise_slot::{Slot, SlotSet};

use crate::cluster::{ClusterSide, slot_range};
use crate::memory::Memory;

const METRICS: [&str; 2] = ["key-count", "memory-bytes"];

pub fn slot_stats(
    memory: &Memory,
    store: &Store,
    cluster: &ClusterSide,
    args: Args,
    reply: &mut Reply,
) -> Outcome {
    let (database, owned) = (store.database(), cluster.routing.shard_slots());
    let measure = |slots: &SlotSet| -> Vec<(Slot, [usize; 2])> {
        slots
            .iter()
            .map(|slot| (slot, [database.slot_len(slot), memory.census.bytes(database, slot)]))
            .collect()
    };
    let rows = match (&*keyword(args[2]), &args[3..]) {
        ("slotsrange", [first, last]) => {
            measure(&owned.intersection(&slot_range(first, last)?.collect()))
        }
        ("orderby", [metric, options @ ..]) => ranked(measure(owned), metric, options)?,
        _ => return Err(Stop::subcommand_syntax(args)),
    };
    reply.array(rows.len());
    for (slot, values) in rows {
        reply.array(2);
        reply.count(slot.index());
        reply.map(METRICS.len());
        for (name, value) in METRICS.into_iter().zip(values) {
            reply.bulk(name);
            reply.count(value);
        }
    }
    Ok(())
}

fn ranked(
    mut rows: Vec<(Slot, [usize; 2])>,
    metric: &[u8],
    options: Args,
) -> Outcome<Vec<(Slot, [usize; 2])>> {
    let metric = METRICS.iter().position(|name| *name == &*keyword(metric));
    let metric = metric.ok_or(Stop::fixed("ERR Unrecognized sort metric for ORDERBY."))?;
    let (mut options, mut limit, mut sign) = (Options::new(options), 16, -1);
    while let Some(word) = options.keyword() {
        match &*word {
            "limit" => limit = options.int()?,
            "asc" => sign = 1,
            "desc" => sign = -1,
            _ => return Err(Stop::SYNTAX),
        }
    }
    if !(1..=Slot::COUNT as i64).contains(&limit) {
        return fail("ERR Limit has to lie in between 1 and 16384 (maximum number of slots).");
    }
    rows.sort_by_key(|(_, values)| sign * values[metric] as i64);
    rows.truncate(limit as usize);
    Ok(rows)
}

//! The commands that start, list and cancel moves, in Valkey's words.

use slotwise_bus::{Member, NodeId, View};
use slotwise_commands::arguments::{keyword, text};
use slotwise_commands::{Args, Outcome, Stop, fail};
use slotwise_resp::Reply;
use slotwise_slot::{Slot, SlotSet};

use super::Moves;
use super::record::Ending;
use crate::cluster::{ClusterSide, slot_range};

fn ranges(numbers: Args) -> Outcome<SlotSet> {
    let (pairs @ [_, ..], []) = numbers.as_chunks() else {
        return fail("ERR Invalid or out of range slot");
    };
    let mut slots = SlotSet::new();
    for [first, last] in pairs {
        if let Some(slot) = slot_range(first, last)?.find(|&slot: &Slot| !slots.insert(slot)) {
            return fail(format!(
                "ERR Slot range {}-{} overlaps with a previous range at slot {slot}.",
                text(first),
                text(last)
            ));
        }
    }
    Ok(slots)
}

fn check_slots(cluster: &ClusterSide, slots: &SlotSet, busy: &SlotSet) -> Outcome {
    let routing = &cluster.routing;
    if !routing.is_primary() {
        fail("ERR Slot migration can only be used on primary nodes.")
    } else if !slots.is_subset(routing.shard_slots()) || !routing.may_feed_replicas() {
        fail("ERR Slots are not served by this node.")
    } else if !slots.is_subset(&routing.stable_slots()) {
        fail(
            "ERR Some of the slots are being moved key by key. Finish that, or use CLUSTER SETSLOT STABLE.",
        )
    } else if !slots.intersection(busy).is_empty() {
        fail("ERR Slot ranges in migrations overlap")
    } else {
        Ok(())
    }
}

fn target(view: &View, id: &[u8]) -> Outcome<Member> {
    let id = NodeId::parse(id)
        .ok_or_else(|| Stop::error(format!("ERR Invalid node name: {}", text(id))))?;
    let target = view.get(id).ok_or_else(|| Stop::error(format!("ERR Unknown node name: {id}")))?;
    if id == view.my_id() {
        return fail("ERR Target node can not be this node.");
    }
    if !target.is_primary() || target.is_failed() {
        return fail("ERR Target node is not a working primary.");
    }
    let mut involved = [target].into_iter().chain(view.replicas_of(id));
    match involved.find(|member| !member.is_slotwise() && !member.is_failed()) {
        Some(stock) => fail(format!(
            "ERR Node {} is not known to be a Slotwise node, so it cannot receive an atomic move. Move the slots key by key, with CLUSTER SETSLOT and MIGRATE or with redis-cli --cluster reshard.",
            stock.id
        )),
        None => Ok(target.clone()),
    }
}

pub fn getslotmigrations(moves: &Moves, reply: &mut Reply) -> Outcome {
    let exports = moves.exports.iter().rev().map(|export| &export.record);
    let imports = moves.imports.iter().rev().map(|import| &import.record);
    let records: Vec<_> = exports.chain(imports).chain(&moves.finished).collect();
    reply.array(records.len());
    records.iter().for_each(|record| record.report(reply));
    Ok(())
}

/// A move whose target has been told to take the slots runs to its end.
pub fn cancelslotmigrations(moves: &mut Moves, reply: &mut Reply) -> Outcome {
    if !moves.is_exporting() {
        return fail("ERR No migrations ongoing");
    }
    for export in &mut moves.exports {
        export.stop = Some(Ending::Cancelled);
        export.wake();
    }
    reply.ok();
    Ok(())
}

/// `MIGRATESLOTS SLOTSRANGE first last [first last ...] NODE id [SLOTSRANGE ...]`: each set of
/// slots with its target.
pub fn requested(
    moves: &Moves,
    cluster: &ClusterSide,
    args: Args,
) -> Outcome<Vec<(SlotSet, Member)>> {
    let (mut rest, mut requested) = (&args[2..], Vec::new());
    let mut busy =
        moves.exports.iter().fold(SlotSet::new(), |all, export| all.union(&export.record.slots));
    while !rest.is_empty() {
        let end = rest.iter().position(|word| &*keyword(word) == "node").ok_or(Stop::SYNTAX)?;
        let ([first, numbers @ ..], [_, id, others @ ..]) = rest.split_at(end) else {
            return Err(Stop::SYNTAX);
        };
        if &*keyword(first) != "slotsrange" {
            return Err(Stop::SYNTAX);
        }
        let slots = ranges(numbers)?;
        check_slots(cluster, &slots, &busy)?;
        (busy, rest) = (busy.union(&slots), others);
        requested.push((slots, cluster.bus.inspect(|view| target(view, id))?));
    }
    Ok(requested)
}

//! Brings the record in line with what can be seen: ids, the owners of slots, and who is in which shard.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use slotwise_slot::{Slot, SlotSet};

use crate::hearsay::Hearsay;
use crate::{MemberId, NodeId, Record, ShardId, Stage, Standing, World};

/// Returns whether the members that answer claim each slot exactly once.
pub(crate) fn follow(record: &mut Record, world: &World) -> bool {
    // A status that was edited by hand may name shards that do not exist, or none at all.
    record.draining.retain(|shard| record.shards.contains_key(shard));
    follow_ids(record, world);
    follow_standings(record, world);
    let is_covered = follow_owners(record, world);
    if is_covered {
        follow_moves(record);
    } else if record.stage == Stage::Serving {
        follow_claims(record, world);
    }
    if is_covered || record.stage == Stage::Serving && !record.shards.is_empty() {
        follow_primaries(record, world);
    }
    follow_stage(record, world, is_covered);
    is_covered
}

fn follow_stage(record: &mut Record, world: &World, is_covered: bool) {
    if !record.all_answer(world) {
        return;
    }
    record.stage = match record.stage {
        Stage::Starting if world.reports().all(|(_, report)| report.is_blank()) => Stage::Forming,
        // The volumes have outlived an earlier resource, so the cluster is adopted as it is.
        Stage::Starting => Stage::Formed,
        Stage::Forming if is_covered => Stage::Formed,
        stage => stage,
    };
}

fn follow_ids(record: &mut Record, world: &World) {
    for (&member, place) in &mut record.members {
        let Some(report) = world.report(member) else { continue };
        place.term = report.term.unwrap_or_default();
        let id = &report.view.myself().id;
        if let Some(former) = place.node.replace(id.clone()).filter(|former| former != id) {
            record.retired_from.insert(former.clone(), place.shard);
            record.retired.insert(former);
        }
    }
    // A member that is silent may still remember a retired id.
    let all_answer = record.all_answer(world);
    let present: BTreeSet<&NodeId> =
        world.reports().map(|(_, report)| &report.view.myself().id).collect();
    record.retired.retain(|id| {
        let is_remembered = || world.reports().any(|(_, report)| report.view.get(id).is_some());
        !present.contains(id) && (!all_answer || is_remembered())
    });
    record.retired_from.retain(|id, _| record.retired.contains(id));
}

/// A leaving member is called back if it has been elected, or if it may be needed for an election.
fn follow_standings(record: &mut Record, world: &World) {
    let has_slots =
        |member| world.report(member).is_some_and(|seen| seen.view.myself().has_slots());
    let served: BTreeSet<ShardId> = (record.members.iter())
        .filter_map(|(&member, place)| has_slots(member).then_some(place.shard))
        .collect();
    for (&member, place) in &mut record.members {
        let is_needed = || {
            let lacks_primary = !served.contains(&place.shard)
                && record.shards.get(&place.shard).is_some_and(|slots| !slots.is_empty());
            let may_have_data = place.node.is_some() && world.has_trace_of(member);
            record.stage == Stage::Serving && lacks_primary && may_have_data
        };
        place.standing = match place.standing {
            _ if has_slots(member) => Standing::Settled,
            Standing::Joining if world.report(member).is_some_and(|seen| seen.is_synced) => {
                Standing::Settled
            }
            Standing::Leaving if is_needed() => Standing::Settled,
            standing => standing,
        };
    }
}

/// Takes the shards' slots from their owners, if there is exactly one for each slot.
fn follow_owners(record: &mut Record, world: &World) -> bool {
    let mut owners: Vec<(MemberId, SlotSet)> = world
        .reports()
        .filter(|(member, report)| {
            report.view.myself().has_slots() && record.members.contains_key(member)
        })
        .map(|(member, report)| (member, report.view.myself().slots()))
        .collect();
    let covered = owners.iter().fold(SlotSet::new(), |all, (_, slots)| all.union(slots));
    let claims: usize = owners.iter().map(|(_, slots)| slots.len()).sum();
    if (covered.len(), claims) != (Slot::COUNT, Slot::COUNT) {
        return false;
    }

    let before = std::mem::take(&mut record.shards);
    let overlap = |shard: &ShardId, slots: &SlotSet| {
        before.get(shard).map_or(0, |old| old.intersection(slots).len())
    };
    owners.sort_by_cached_key(|(member, slots)| {
        Reverse(overlap(&record.members[member].shard, slots))
    });
    let mut owned: BTreeSet<ShardId> =
        owners.iter().map(|(member, _)| record.members[member].shard).collect();
    for (member, slots) in owners {
        let mut shard = record.members[&member].shard;
        // Of two owners in one shard, one belongs elsewhere.
        if record.shards.contains_key(&shard) {
            let mut vacant = before.keys().filter(|shard| !owned.contains(shard));
            shard = (vacant.find(|shard| overlap(shard, &slots) > 0).copied())
                .unwrap_or_else(|| record.unused_shard(|shard| before.contains_key(shard)));
            owned.insert(shard);
            record.members.entry(member).and_modify(|place| place.shard = shard);
        }
        record.shards.insert(shard, slots);
    }
    if record.stage == Stage::Serving {
        // Shards that await their slots, or have given them all away.
        before.keys().for_each(|&shard| _ = record.shards.entry(shard).or_default());
    }
    true
}

/// While an owner is missing, the claim with the highest epoch in any view tells where a slot is.
/// A move may have ended just before, and its slots must be looked for in their new shard.
fn follow_claims(record: &mut Record, world: &World) {
    let shard_of = shards_by_node(record);
    let hearsay = Hearsay::of(world.reports().map(|(_, report)| &report.view));
    let claims: BTreeSet<_> = (hearsay.lines())
        .filter(|peer| peer.has_slots())
        .filter_map(|peer| Some((peer.config_epoch, *shard_of.get(&peer.id)?, &peer.ranges)))
        .collect();
    for (_, claimant, ranges) in claims {
        let claimed = SlotSet::from_ranges(ranges);
        if claimed.is_subset(&record.shards[&claimant]) {
            continue;
        }
        for (&shard, slots) in &mut record.shards {
            *slots =
                if shard == claimant { slots.union(&claimed) } else { slots.difference(&claimed) };
        }
    }
}

fn follow_primaries(record: &mut Record, world: &World) {
    let shard_of = shards_by_node(record);
    let shards: Vec<ShardId> = record.shards.keys().copied().collect();
    for (&member, place) in &mut record.members {
        let primary = world.report(member).and_then(|report| report.view.myself().primary.as_ref());
        if let Some(&shard) = primary.and_then(|primary| shard_of.get(primary)) {
            place.shard = shard;
        } else if place.stays() && !record.shards.contains_key(&place.shard) {
            place.shard = shards[member.0 as usize % shards.len()];
        }
    }
}

fn follow_moves(record: &mut Record) {
    let Some(scaling) = &mut record.scaling else { return };
    for done in scaling.moves.extract_if(.., |planned| {
        record.shards.get(&planned.to).is_some_and(|slots| planned.slots.is_subset(slots))
    }) {
        scaling.slots_moved += done.slots.len() as u64;
        scaling.bytes_moved += done.bytes;
    }
}

/// For the nodes, present or retired, whose shard still exists.
fn shards_by_node(record: &Record) -> BTreeMap<NodeId, ShardId> {
    let present =
        record.staying().filter_map(|(_, place)| Some((place.node.clone()?, place.shard)));
    let all = present.chain(record.retired_from.clone());
    all.filter(|(_, shard)| record.shards.contains_key(shard)).collect()
}

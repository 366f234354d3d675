//! Decides which shards and members there are to be. It only writes the record: other parts start
//! the members, move the slots and see off those that leave.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use slotwise_slot::{Slot, SlotSet};

use crate::{Goal, MemberId, Place, Process, Record, ShardId, Stage, Standing, World};

/// Lays out a cluster that has no record. Until anything is formed, the layout follows the goal.
pub(crate) fn begin(goal: &Goal, record: &mut Record, world: &World) {
    let mut members = BTreeSet::new();
    if record.members.is_empty() {
        // Scaling leaves gaps in the numbers, so an earlier cluster is found by what is left of it.
        members.extend(world.members.keys().chain(world.volumes.keys()));
        record.is_fresh = members.is_empty();
    } else {
        record.is_fresh &=
            record.stage == Stage::Starting && world.reports().all(|(_, report)| report.is_blank());
        if !record.is_fresh {
            return;
        }
    }
    let mut numbers = (0..).map(MemberId);
    while members.len() < goal.members() as usize {
        members.extend(numbers.next());
    }
    record.members.values_mut().for_each(|place| place.standing = Standing::Leaving);
    for (index, member) in (0..).zip(members) {
        let shard = ShardId(index % goal.shards);
        record.members.insert(member, Place::new(shard, Standing::Settled));
    }
    let start = |shard: u32| shard as usize * Slot::COUNT / goal.shards as usize;
    record.shards = (0..goal.shards)
        .map(|shard| {
            (ShardId(shard), (start(shard)..start(shard + 1)).filter_map(Slot::new).collect())
        })
        .collect();
}

/// May be called only when the members that answer claim each slot exactly once.
pub(crate) fn reshape(goal: &Goal, record: &mut Record, world: &World) {
    choose_shards(goal, record);
    if !record.draining.is_empty() || record.shards.values().any(SlotSet::is_empty) {
        record.scaling.get_or_insert_default();
    }
    dissolve_empty_shards(record, world);
    call_back(record, world);
    add_members(goal, record, world);
    while record.sizes().values().sum::<u32>() > goal.members()
        && let Some(member) = least_needed(record, world)
    {
        record.set_standing(member, Standing::Leaving);
    }
}

/// The shards with the fewest slots drain, and among near equals the newest.
fn choose_shards(goal: &Goal, record: &mut Record) {
    let worth = |(&shard, slots): (&ShardId, &SlotSet)| (slots.len().div_ceil(100), Reverse(shard));
    let kept = record.shards.len() - record.draining.len();
    for _ in goal.shards as usize..kept {
        let kept = record.shards.iter().filter(|(shard, _)| !record.draining.contains(shard));
        record.draining.extend(kept.map(worth).min().map(|(_, Reverse(shard))| shard));
    }
    for _ in kept..goal.shards as usize {
        let draining = record.shards.iter().filter(|(shard, _)| record.draining.contains(shard));
        match draining.map(worth).max() {
            Some((_, Reverse(shard))) => _ = record.draining.remove(&shard),
            None => _ = record.shards.insert(record.unused_shard(|_| false), SlotSet::new()),
        }
        record.scaling.get_or_insert_default();
    }
}

/// A shard goes once it has no slots, none on their way and no keys. So does one that awaits its
/// slots and has no member left that could be its primary, and a later plan makes another.
fn dissolve_empty_shards(record: &mut Record, world: &World) {
    let empty = record.shards.iter().filter(|(_, slots)| slots.is_empty());
    for shard in empty.map(|(&shard, _)| shard).collect::<Vec<_>>() {
        let members: Vec<MemberId> = record.members_of(shard).collect();
        let is_in_use = |&member: &MemberId| {
            let node = record.members[&member].node.as_ref();
            world.exports().any(|(source, export)| source == member || Some(&export.target) == node)
                || world.report(member).is_some_and(|report| report.has_own_keys())
        };
        let follows_outsider = |&member: &MemberId| {
            let primary = world.report(member).and_then(|seen| seen.view.myself().primary.as_ref());
            primary.is_some() && record.staying().all(|(_, place)| place.node.as_ref() != primary)
        };
        let is_headless = !members.is_empty() && members.iter().all(follows_outsider);
        if (record.draining.contains(&shard) || is_headless) && !members.iter().any(is_in_use) {
            members.into_iter().for_each(|member| record.set_standing(member, Standing::Leaving));
            record.shards.remove(&shard);
            record.draining.remove(&shard);
        }
    }
}

/// A leaving member that is in sync changes places with a new one that cannot start. It may well
/// hold the only host that the new one could have.
fn call_back(record: &mut Record, world: &World) {
    let leaving = record.members.iter().filter(|(_, place)| !place.stays());
    for (member, shard) in leaving.map(|(&id, place)| (id, place.shard)).collect::<Vec<_>>() {
        let Some(report) = world.report(member).filter(|report| report.is_synced) else { continue };
        let mates = || record.members_of(shard).map(|mate| (mate, &record.members[&mate]));
        let is_in_shard = mates().any(|(_, mate)| mate.node == report.view.myself().primary);
        let stuck = mates().find(|(mate, place)| {
            let process = world.members.get(mate).map(|seen| &seen.process);
            place.node.is_none() && matches!(process, Some(Process::Waiting(_)))
        });
        if let Some((stuck, _)) = stuck.filter(|_| is_in_shard) {
            record.set_standing(stuck, Standing::Leaving);
            record.set_standing(member, Standing::Joining);
        }
    }
}

/// A number is used again only when nothing is left of its last member, so no old volume returns.
fn add_members(goal: &Goal, record: &mut Record, world: &World) {
    let mut sizes = record.sizes();
    let is_free = |member: &MemberId| !record.members.contains_key(member);
    let mut numbers = (0..).map(MemberId).filter(is_free).filter(|&new| !world.has_trace_of(new));
    let mut added = BTreeMap::new();
    loop {
        let is_short = sizes.values().sum::<u32>() < goal.members();
        let wanting = sizes.iter_mut().filter(|(shard, size)| {
            is_short || record.shards[shard].is_empty() && **size <= goal.replicas_per_shard
        });
        let Some((&shard, size)) = wanting.min_by_key(|(_, size)| **size) else { break };
        *size += 1;
        let place = Place::new(shard, Standing::Joining);
        added.insert(numbers.next().expect("numbers do not run out"), place);
    }
    record.members.extend(added);
}

/// Of the largest shard: a member without a copy, else one that shares a host, else the newest.
fn least_needed(record: &Record, world: &World) -> Option<MemberId> {
    let (shard, _) = record.sizes().into_iter().max_by_key(|&(_, size)| size)?;
    let mates = || record.members_of(shard);
    let is_depended_on = |member: &MemberId| {
        let Some(report) = world.report(*member) else { return false };
        let node = report.view.myself();
        let mut others = mates().filter_map(|mate| world.report(mate));
        node.has_slots()
            || report.has_own_keys()
            || others.any(|other| other.view.myself().primary.as_ref() == Some(&node.id))
    };
    mates().filter(|member| !is_depended_on(member)).max_by_key(|&member| {
        let report = world.report(member);
        let nearness =
            mates().filter(|&mate| mate != member).map(|mate| world.nearness(member, mate));
        (report.is_none(), !report.is_some_and(|report| report.is_synced), nearness.max(), member)
    })
}

//! The arithmetic of scaling: which slots go where, so that the fewest move, once, in few ranges.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use slotwise_slot::{Slot, SlotSet};

use crate::{Move, ShardId};

type Shards = BTreeMap<ShardId, SlotSet>;

/// Whether the moves can be made, and leave the draining shards empty and the rest within one slot.
pub(crate) fn evens_out(shards: &Shards, draining: &BTreeSet<ShardId>, moves: &[Move]) -> bool {
    let mut counts: BTreeMap<_, _> = shards.iter().map(|(id, slots)| (id, slots.len())).collect();
    for Move { from, to, slots, .. } in moves {
        if !shards.contains_key(to) || !shards.get(from).is_some_and(|own| slots.is_subset(own)) {
            return false;
        }
        counts.entry(from).and_modify(|count| *count = count.saturating_sub(slots.len()));
        counts.entry(to).and_modify(|count| *count += slots.len());
    }
    let kept = shards.len() - draining.len();
    let fair = Slot::COUNT / kept..=Slot::COUNT.div_ceil(kept);
    counts
        .iter()
        .all(|(id, count)| if draining.contains(id) { *count == 0 } else { fair.contains(count) })
}

/// No shard both gives and takes, so every slot goes straight to its final owner.
pub(crate) fn moves(shards: &Shards, draining: &BTreeSet<ShardId>) -> Vec<Move> {
    let quotas = quotas(shards, draining);
    let (mut givers, mut takers) = (BTreeMap::new(), BTreeMap::new());
    for (&shard, slots) in shards {
        let quota = quotas.get(&shard).copied().unwrap_or(0);
        givers.extend((slots.len() > quota).then(|| (shard, slots.len() - quota)));
        takers.extend((slots.len() < quota).then(|| (shard, quota - slots.len())));
    }

    let (mut shards, mut moves) = (shards.clone(), Vec::new());
    while let Some((&from, &surplus)) =
        givers.iter().max_by_key(|&(&id, &size)| (size, Reverse(id)))
    {
        // A taker that needs just what is on offer saves a move.
        let best = takers.iter().max_by_key(|&(&id, &need)| (need == surplus, need, Reverse(id)));
        let (&to, &need) = best.expect("the quotas add up to all slots");
        let count = surplus.min(need);
        let slots = cut(&shards[&from], &shards[&to], count);
        shards.insert(from, shards[&from].difference(&slots));
        shards.insert(to, shards[&to].union(&slots));
        moves.push(Move { from, to, slots, bytes: 0 });
        for (side, shard, left) in [(&mut givers, from, surplus), (&mut takers, to, need)] {
            if left == count {
                side.remove(&shard)
            } else {
                side.insert(shard, left - count)
            };
        }
    }
    moves
}

/// The slots that do not divide evenly stay with shards that have them already.
fn quotas(shards: &Shards, draining: &BTreeSet<ShardId>) -> BTreeMap<ShardId, usize> {
    let mut kept: Vec<ShardId> =
        shards.keys().copied().filter(|id| !draining.contains(id)).collect();
    let (base, extra) = (Slot::COUNT / kept.len(), Slot::COUNT % kept.len());
    kept.sort_by_key(|shard| shards[shard].len() <= base);
    kept.into_iter().enumerate().map(|(rank, id)| (id, base + usize::from(rank < extra))).collect()
}

/// Ranges that border on the taker's go first, and then the shortest, which clears up fragments.
fn cut(giver: &SlotSet, taker: &SlotSet, count: usize) -> SlotSet {
    let is_takers = |index: usize| Slot::new(index).is_some_and(|slot| taker.contains(slot));
    let mut ranges: Vec<_> =
        giver.ranges().map(|(first, last)| (first.index(), last.index())).collect();
    ranges.sort_by_key(|&(first, last)| {
        (!is_takers(first.wrapping_sub(1)) && !is_takers(last + 1), last - first)
    });
    let from_the_nearer_end = |(first, last): (usize, usize)| {
        let rises = is_takers(first.wrapping_sub(1));
        (0..=last - first).map(move |step| if rises { first + step } else { last - step })
    };
    ranges.into_iter().flat_map(from_the_nearer_end).take(count).filter_map(Slot::new).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Resizes, checks that no more slots moved than had to, and returns the number of moves.
    fn resize(shards: &mut Shards, size: u32) -> usize {
        (0..size).for_each(|id| _ = shards.entry(ShardId(id)).or_default());
        let draining = shards.keys().copied().filter(|id| id.0 >= size).collect();
        let moves = moves(shards, &draining);
        assert!(evens_out(shards, &draining, &moves));

        let (base, extra) = (Slot::COUNT / size as usize, Slot::COUNT % size as usize);
        let kept = || shards.values().take(size as usize).map(SlotSet::len);
        let may_stay = kept().map(|count| count.min(base)).sum::<usize>()
            + kept().filter(|&count| count > base).count().min(extra);
        assert_eq!(moves.iter().map(|one| one.slots.len()).sum::<usize>(), Slot::COUNT - may_stay);
        for Move { from, to, slots, .. } in &moves {
            shards.insert(*from, shards[from].difference(slots));
            shards.insert(*to, shards[to].union(slots));
        }
        shards.retain(|_, slots| !slots.is_empty());
        moves.len()
    }

    #[test]
    fn any_resize_moves_the_fewest_slots_in_few_moves() {
        for (old, new) in (1..=12).flat_map(|old| (1..=12).map(move |new| (old, new))) {
            let mut shards = Shards::from([(ShardId(0), SlotSet::full())]);
            resize(&mut shards, old);
            assert!(resize(&mut shards, new) < old.max(new) as usize, "{old} to {new}");
        }
    }

    #[test]
    fn doubling_and_halving_pair_the_shards_off_and_leave_no_fragments() {
        let mut shards = Shards::from([(ShardId(0), SlotSet::full())]);
        resize(&mut shards, 4);
        assert_eq!([8, 4].map(|size| resize(&mut shards, size)), [4, 4]);
        assert!(shards.values().all(|slots| slots.ranges().count() == 1), "{shards:?}");
    }
}

//! Chooses the member that is to lead a shard which has no slots yet.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::ShardId;
use crate::survey::{Live, Survey};

/// Adds to the owners in `leaders` the primary that others follow, or else the least crowded one.
pub(crate) fn choose<'a>(survey: &Survey<'a>, leaders: &mut BTreeMap<ShardId, Live<'a>>) {
    let host = |live: &Live| &survey.world.members[&live.member].host;
    for (&shard, _) in survey.record.shards.iter().filter(|(_, slots)| slots.is_empty()) {
        if !survey.is_covered || !survey.all_answer_in(shard) {
            continue;
        }
        let primaries = survey.in_shard(shard).filter(|live| live.node.primary.is_none());
        let leader = primaries.min_by_key(|live| {
            let crowd = leaders.values().filter(|leader| host(leader) == host(live)).count();
            (Reverse(survey.replicas_of(&live.node.id).count()), crowd)
        });
        leaders.extend(leader.map(|leader| (shard, leader)));
    }
}

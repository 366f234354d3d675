//! Replica migration: a spare replica moves to a primary that has lost all of its own.

use std::collections::BTreeMap;

use tracing::info;

use crate::context::Context;
use crate::{Millis, NodeId, Time, claims};

/// Time for a failover to settle, after which the old primary may be back as a replica.
const DELAY: Millis = 5000;

#[derive(Debug, Default)]
pub(crate) struct ReplicaMigration {
    orphaned_since: BTreeMap<NodeId, Time>,
}

impl ReplicaMigration {
    pub fn tick(&mut self, cx: &mut Context) {
        let view = &cx.view;
        if view.myself().is_primary() || !cx.config.allow_replica_migration || !cx.stance.cluster_ok
        {
            self.orphaned_since.clear();
            return;
        }
        // For each primary, how many working replicas it has and the smallest id among them.
        let mut supply = BTreeMap::<NodeId, (usize, NodeId)>::new();
        for replica in view.members().iter().filter(|member| member.is_up()) {
            if let Some(primary) = replica.primary() {
                let (count, first) = supply.entry(primary).or_insert((0, replica.id));
                (*count, *first) = (*count + 1, replica.id.min(*first));
            }
        }
        let orphans = view.slots.owners().filter(|id| !supply.contains_key(id));
        let orphans = orphans.filter(|&id| view[id].had_replicas && view[id].is_up());
        let since = |id| (id, self.orphaned_since.get(&id).copied().unwrap_or(cx.now));
        self.orphaned_since = orphans.map(since).collect();

        let ripe = self.orphaned_since.iter().find(|&(_, &since)| cx.now.since(since) > DELAY);
        let Some((&orphan, _)) = ripe else { return };
        // Every replica makes the same choice, so only one moves.
        let donor = supply.values().min_by_key(|&&(count, first)| (usize::MAX - count, first));
        if donor.is_some_and(|&(count, first)| {
            count > cx.config.migration_barrier && first == view.my_id()
        }) {
            info!("Moving to node {orphan}, which has no working replica");
            claims::follow(cx, orphan);
        }
    }
}

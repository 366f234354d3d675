//! Replicas know the open slots of their primary: from its snapshot, and from CLUSTER SETSLOT in
//! its stream. Both are as in Valkey 8.

use slotwise_bus::{Command, NodeId, SlotAction};
use slotwise_commands::Store;
use slotwise_slot::Slot;

use super::ClusterSide;
use crate::replication::Replication;

/// As the field of a snapshot.
pub fn describe(cluster: &ClusterSide) -> String {
    let describe = |(slot, action)| match action {
        SlotAction::Importing(source) => format!("{slot}<{source},"),
        SlotAction::Migrating(target) => format!("{slot}>{target},"),
        SlotAction::Stable | SlotAction::Node(_) => String::new(),
    };
    cluster.bus.inspect(|view| view.open_slots().map(describe).collect())
}

fn parse(entry: &str) -> Option<(Slot, SlotAction)> {
    let (slot, id) = entry.split_once(['<', '>'])?;
    let action = if entry.contains('<') { SlotAction::Importing } else { SlotAction::Migrating };
    Some((Slot::new(slot.parse::<u16>().ok()?)?, action(NodeId::parse(id.as_bytes())?)))
}

pub fn adopt(store: &Store, cluster: &ClusterSide, field: &str) {
    note(store, cluster, Command::MirrorOpenSlots(field.split(',').filter_map(parse).collect()));
}

pub fn mirror(store: &Store, cluster: &ClusterSide, slot: Slot, action: SlotAction) {
    note(store, cluster, Command::MirrorSlot(slot, action));
}

/// It is saved before the stream goes on, since a restart does not get that part again.
fn note(store: &Store, cluster: &ClusterSide, command: Command) {
    super::execute(store, cluster, command).expect("the bus only takes note");
    // The bus logs a failure to save, and tries again.
    let _ = cluster.bus.save();
}

/// Whether SETSLOT belongs in the stream: some replica uses it, and none would resync for it.
pub fn are_mirrored(cluster: &ClusterSide, replication: &Replication) -> bool {
    let (ours, has_old) = cluster.bus.inspect(|view| {
        let mut ours = view.replicas_of(view.my_id()).filter(|replica| replica.is_slotwise());
        (ours.clone().count(), ours.any(|replica| !replica.knows_terms()))
    });
    let is_leading = !replication.is_replica() && cluster.routing.may_feed_replicas();
    is_leading
        && !has_old
        && !replication.has_older_follower()
        && (ours > 0 || replication.has_mirror())
}

/// Whether this SETSLOT ends an import. The replicas must have it before the cluster hears of it,
/// or a successor would not know that the slot is its own.
pub fn claims(cluster: &ClusterSide, slot: Slot, action: SlotAction) -> bool {
    let routing = &cluster.routing;
    action == SlotAction::Node(routing.my_id()) && routing.importing().contains(slot)
}

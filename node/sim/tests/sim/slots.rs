//! Slots that move, and where clients are sent meanwhile.

use slotwise_cluster::{Access, Command, EndpointType, KeyCounts, SlotAction};
use slotwise_sim::{Node, Sim};
use slotwise_slot::Slot;

const SLOT: Slot = Slot::FIRST;
const READ: Access = Access {
    write: false,
    readonly: false,
    asking: false,
    migrate: false,
    shard_pubsub: false,
    tls: false,
};
const WRITE: Access = Access { write: true, ..READ };

/// `serve`, or the error that a command with so many keys present and missing gets.
fn answer(cluster: &Sim, node: Node, access: Access, present: usize, missing: usize) -> String {
    let routing = cluster.cluster(node).routing();
    let verdict = routing.route(SLOT, access, || KeyCounts { present, missing });
    assert!(verdict.is_ok() || !routing.serves(SLOT));
    verdict.map_or_else(|redirect| redirect.to_string(), |()| "serve".into())
}

fn open_slot(cluster: &mut Sim) -> (Node, Node) {
    let (source, target) = (cluster.owner_of(SLOT), cluster.owner_of(Slot::LAST));
    cluster.must(target, Command::SetSlot(SLOT, SlotAction::Importing(cluster.id(source))));
    cluster.must(source, Command::SetSlot(SLOT, SlotAction::Migrating(cluster.id(target))));
    (source, target)
}

#[test]
fn a_moving_slot_sends_each_command_to_where_its_keys_are() {
    let mut cluster = Sim::with_shards(3).formed();
    let (source, target) = open_slot(&mut cluster);
    let asking = Access { asking: true, ..WRITE };
    assert_eq!(answer(&cluster, source, WRITE, 2, 0), "serve");
    assert_eq!(answer(&cluster, source, WRITE, 0, 2), "ASK 0 10.0.0.3:6379");
    assert!(answer(&cluster, source, WRITE, 1, 1).starts_with("TRYAGAIN"));
    assert_eq!(answer(&cluster, source, Access { migrate: true, ..WRITE }, 0, 1), "serve");
    assert_eq!(answer(&cluster, source, Access { shard_pubsub: true, ..READ }, 0, 1), "serve");
    assert_eq!(answer(&cluster, target, WRITE, 1, 0), "MOVED 0 10.0.0.1:6379");
    assert_eq!(answer(&cluster, target, asking, 0, 1), "serve");
    assert!(answer(&cluster, target, asking, 1, 1).starts_with("TRYAGAIN"));

    cluster.must(target, Command::SetSlot(SLOT, SlotAction::Node(cluster.id(target))));
    assert!(cluster.run_until_quiet() < 20);
    assert_eq!(answer(&cluster, source, WRITE, 0, 1), "MOVED 0 10.0.0.3:6379");
    assert!(cluster.cluster(target).routing().serves(SLOT));
}

#[test]
fn a_replica_answers_only_reads_and_only_after_readonly() {
    let builder = Sim::with_shards(3).replicas(1).hostnames(true);
    let cluster = builder.configure(|c| c.endpoint_type = EndpointType::Hostname).formed();
    let (replica, stranger) = (cluster.shard(0).1, cluster.shard(1).1);
    let moved = "MOVED 0 node-0.test:6379";
    assert_eq!(answer(&cluster, replica, READ, 1, 0), moved);
    assert_eq!(answer(&cluster, replica, Access { readonly: true, ..READ }, 1, 0), "serve");
    assert_eq!(answer(&cluster, replica, Access { readonly: true, ..WRITE }, 1, 0), moved);
    assert_eq!(answer(&cluster, stranger, Access { readonly: true, ..READ }, 1, 0), moved);
}

#[test]
fn a_dead_shard_takes_the_others_down_unless_the_settings_say_otherwise() {
    let mut cluster = Sim::with_shards(3).node_timeout(1000).formed();
    let node = cluster.owner_of(SLOT);
    cluster.kill(cluster.owner_of(Slot::LAST));
    cluster.run_for(2000);
    assert_eq!(answer(&cluster, node, READ, 1, 0), "CLUSTERDOWN The cluster is down");
    cluster.reconfigure(node, |config| config.allow_reads_when_down = true);
    assert_eq!(answer(&cluster, node, READ, 1, 0), "serve");
    assert!(answer(&cluster, node, WRITE, 1, 0).ends_with("only accepts read commands"));
    cluster.reconfigure(node, |config| config.require_full_coverage = false);
    assert_eq!(answer(&cluster, node, WRITE, 1, 0), "serve");
    cluster.must(node, Command::DelSlots(vec![SLOT]));
    assert_eq!(answer(&cluster, node, WRITE, 1, 0), "CLUSTERDOWN Hash slot not served");
}

#[test]
fn an_open_slot_follows_a_failover_at_its_other_end() {
    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    let (source, target) = open_slot(&mut cluster);
    cluster.kill(target);
    cluster.run_until_quiet();
    assert_eq!(answer(&cluster, source, WRITE, 0, 1), "ASK 0 10.0.0.6:6379");

    let mut cluster = Sim::with_shards(3).replicas(1).formed();
    let (source, target) = open_slot(&mut cluster);
    cluster.kill(source);
    cluster.run_until_quiet();
    assert_eq!(answer(&cluster, target, WRITE, 0, 1), "MOVED 0 10.0.0.4:6379");
}

#[test]
fn a_shard_that_gives_away_its_last_slot_follows_it_only_if_replicas_may_migrate() {
    for allowed in [true, false] {
        let builder =
            Sim::with_shards(3).replicas(1).configure(|c| c.allow_replica_migration = allowed);
        let mut cluster = builder.formed();
        let (source, target) = (cluster.owner_of(SLOT), cluster.owner_of(Slot::LAST));
        let (source_id, target_id) = (cluster.id(source), cluster.id(target));
        for slot in Slot::all().take(Slot::COUNT / 3) {
            cluster.must(target, Command::SetSlot(slot, SlotAction::Importing(source_id)));
            cluster.must(target, Command::SetSlot(slot, SlotAction::Node(target_id)));
        }
        cluster.run_until_quiet();
        assert_eq!(cluster.replicas_of(target).len(), if allowed { 3 } else { 1 });
    }
}

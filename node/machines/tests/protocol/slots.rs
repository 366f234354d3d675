//! Slots that move, and where clients are sent meanwhile.

use slotwise_machines::Host;
use slotwise_resp::Value;
use slotwise_slot::Slot;

use crate::cluster::{Cluster, exchange, id, must, tag, wait};

/// `serve`, or the error that the last of some commands gets. A `#` stands for the slot's tag.
async fn answer(node: Host, commands: &str) -> String {
    let commands = commands.replace('#', &tag(Slot::FIRST));
    let commands: Vec<_> = commands.split("; ").collect();
    match &exchange(node, &commands, 5000).await[commands.len() - 1] {
        Value::Error(error) => error.clone(),
        _ => "serve".into(),
    }
}

fn moved(owner: Host) -> String {
    format!("MOVED 0 {}", owner.address())
}

async fn open_slot(source: Host, target: Host) {
    must(target, &format!("CLUSTER SETSLOT 0 IMPORTING {}", id(source))).await;
    must(source, &format!("CLUSTER SETSLOT 0 MIGRATING {}", id(target))).await;
}

#[test]
fn a_moving_slot_sends_each_command_to_where_its_keys_are() {
    Cluster::with_shards(3).tell(async |cluster| {
        let (source, target) = (cluster.nodes[0], cluster.nodes[2]);
        assert_eq!(answer(source, "MSET #a 1 #b 1").await, "serve");
        open_slot(source, target).await;
        let migrate = format!("MIGRATE {} 6379  0 1000 KEYS", target.ip());
        assert_eq!(answer(source, "MSET #a 2 #b 2").await, "serve");
        assert_eq!(answer(source, "MSET #c 2 #d 2").await, format!("ASK 0 {}", target.address()));
        assert!(answer(source, "MSET #a 3 #c 3").await.starts_with("TRYAGAIN"));
        assert_eq!(answer(source, &format!("{migrate} #c")).await, "serve");
        assert_eq!(answer(source, "SPUBLISH #channel news").await, "serve");
        assert_eq!(answer(target, "ASKING; SET #c 4").await, "serve");
        assert_eq!(answer(target, "SET #c 5").await, moved(source));
        assert!(answer(target, "ASKING; MSET #c 6 #d 6").await.starts_with("TRYAGAIN"));

        assert_eq!(answer(source, &format!("{migrate} #a #b")).await, "serve");
        must(target, &format!("CLUSTER SETSLOT 0 NODE {}", id(target))).await;
        let has_let_go = async || answer(source, "SET #d 7").await == moved(target);
        let took = cluster.until("the source lets go", has_let_go).await;
        assert!(took + cluster.until_quiet().await < 20);
        assert_eq!(answer(target, "MSET #a 8 #d 8").await, "serve");
    });
}

#[test]
fn a_replica_answers_only_reads_and_only_after_readonly() {
    let builder = Cluster::with_shards(3).replicas(1).hostnames(true);
    builder.set("cluster-preferred-endpoint-type", "hostname").tell(async |cluster| {
        let ((primary, replica), (_, stranger)) = (cluster.shard(0).await, cluster.shard(1).await);
        let moved = format!("MOVED 0 {}:6379", cluster.hostname(primary));
        assert_eq!(answer(replica, "GET #").await, moved);
        assert_eq!(answer(replica, "READONLY; GET #").await, "serve");
        assert_eq!(answer(replica, "READONLY; SET # 1").await, moved);
        assert_eq!(answer(stranger, "READONLY; GET #").await, moved);
    });
}

#[test]
fn a_dead_shard_takes_the_others_down_unless_the_settings_say_otherwise() {
    Cluster::with_shards(3).node_timeout(1000).tell(async |cluster| {
        let node = cluster.nodes[0];
        cluster.nodes[2].kill();
        wait(2000).await;
        assert_eq!(answer(node, "GET #").await, "CLUSTERDOWN The cluster is down");
        must(node, "CONFIG SET cluster-allow-reads-when-down yes").await;
        assert_eq!(answer(node, "GET #").await, "serve");
        assert!(answer(node, "SET # 1").await.ends_with("only accepts read commands"));
        must(node, "CONFIG SET cluster-require-full-coverage no").await;
        assert_eq!(answer(node, "SET # 1").await, "serve");
        must(node, "CLUSTER DELSLOTS 0").await;
        assert_eq!(answer(node, "SET # 1").await, "CLUSTERDOWN Hash slot not served");
    });
}

#[test]
fn an_open_slot_follows_a_failover_at_its_other_end() {
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        let (source, (target, successor)) = (cluster.nodes[0], cluster.shard(2).await);
        open_slot(source, target).await;
        target.kill();
        cluster.until_quiet().await;
        assert_eq!(answer(source, "SET # 1").await, format!("ASK 0 {}", successor.address()));
    });
    Cluster::with_shards(3).replicas(1).tell(async |cluster| {
        let ((source, successor), target) = (cluster.shard(0).await, cluster.nodes[2]);
        open_slot(source, target).await;
        source.kill();
        cluster.until_quiet().await;
        assert_eq!(answer(target, "SET # 1").await, moved(successor));
    });
}

#[test]
fn a_shard_that_gives_away_its_last_slot_follows_it_only_if_replicas_may_migrate() {
    for is_allowed in [true, false] {
        let builder = Cluster::with_shards(3).replicas(1);
        builder.switch("cluster-allow-replica-migration", is_allowed).tell(async move |cluster| {
            let (source, target) = (cluster.nodes[0], cluster.nodes[2]);
            // All but a few slots go in one move, which is much quicker.
            let (source_id, target_id, last) = (id(source), id(target), Slot::COUNT / 3 - 1);
            must(source, &format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3 {last} NODE {target_id}"))
                .await;
            wait(1000).await;
            for slot in 0..3 {
                must(target, &format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}")).await;
                must(target, &format!("CLUSTER SETSLOT {slot} NODE {target_id}")).await;
            }
            cluster.until_quiet().await;
            assert_eq!(cluster.replicas_of(target).await.len(), if is_allowed { 3 } else { 1 });
        });
    }
}

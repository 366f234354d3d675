//! Backups while slots move.

use slotwise_e2e::{Bucket, Server, Stop, Value, alongside, command, wait_until};

use crate::content::Content;
use crate::*;

/// The slot of the tag `{b}`, in the first shard.
const SLOT: &str = "3300";

fn filled_cluster() -> (Cluster, Content) {
    let (cluster, value) = (Cluster::with_shards(2).replicas(1).start(), "v".repeat(600));
    let sets = (0..1000).map(|n| command(&["SET", &format!("{{b}}key{n}"), &value]));
    cluster[0].client().pipeline(sets);
    let content = Content::of(&cluster);
    (cluster, content)
}

fn start_move(source: &Server, target: &Server) -> Value {
    let id = target.id();
    source.client().call(&["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", "3000", "3999", "NODE", &id])
}

/// The count shows a key that is in two files, which the restored data would not.
#[track_caller]
fn assert_holds(bucket: &Bucket, path: &str, content: &Content) {
    let new = Cluster::with_shards(1).start();
    let summary = restore(&new, bucket, path).succeeds();
    assert!(summary.starts_with(&format!("restored {} keys", content.keys())), "{summary}");
    content.assert_on(&new);
}

#[test]
fn each_key_is_backed_up_once_while_its_slot_moves_to_and_fro() {
    let Some(bucket) = Bucket::create("to-and-fro") else { return };
    let (cluster, content) = filled_cluster();
    let set_rate = |rate| {
        cluster[0].client().ok(&["CONFIG", "SET", "cluster-slot-migration-rate-limit", rate])
    };
    set_rate("1");
    assert_eq!(start_move(&cluster[0], &cluster[1]).as_str(), Some("OK"));
    wait_until("some keys have arrived", || {
        cluster[1].newest_move("keys_moved").as_int() > Some(0)
    });
    backup(&cluster, &bucket, "halfway").succeeds();
    assert_eq!(of_files(&bucket, "halfway", "keys"), ["1000", "0"]);

    set_rate("0");
    let move_until = |stop: &Stop| {
        let (mut source, mut target) = (&cluster[0], &cluster[1]);
        while !stop.is_due() {
            wait_until("the move ends", || {
                [source, target]
                    .iter()
                    .all(|end| end.newest_move("state").as_str() == Some("success"))
            });
            (source, target) = (target, source);
            assert_eq!(start_move(source, target).as_str(), Some("OK"));
        }
    };
    let paths = ["first", "second", "third"];
    let ((), outputs) =
        alongside(move_until, || paths.map(|path| backup(&cluster, &bucket, path).output()));
    for (path, output) in paths.into_iter().zip(outputs) {
        assert!(output.as_ref().unwrap().status.success(), "{output:?}");
        let keys = of_files(&bucket, path, "keys");
        assert_eq!(keys.iter().map(|count| count.parse::<usize>().unwrap()).sum::<usize>(), 1000);
    }
    assert_holds(&bucket, "third", &content);
}

#[test]
fn a_slot_that_moves_key_by_key_is_copied_once_it_has_arrived() {
    let Some(bucket) = Bucket::create("key-by-key") else { return };
    let (cluster, content) = filled_cluster();
    let (source, target) = (&cluster[0], &cluster[1]);
    target.client().ok(&["CLUSTER", "SETSLOT", SLOT, "IMPORTING", &source.id()]);
    source.client().ok(&["CLUSTER", "SETSLOT", SLOT, "MIGRATING", &target.id()]);
    let migrate = |numbers: std::ops::Range<usize>| {
        let head = format!("MIGRATE 127.0.0.1 {}  0 60000 KEYS", target.port());
        let keys = numbers.map(|n| format!("{{b}}key{n}"));
        source.client().ok(&head.split(' ').map(String::from).chain(keys).collect::<Vec<_>>());
    };
    migrate(0..400);

    let mut running = backup(&cluster, &bucket, "one").spawn().unwrap();
    wait_until("the other slots are stored", || bucket.list("one/part-").len() == 2);
    migrate(400..1000);
    for server in [target, source] {
        server.client().ok(&["CLUSTER", "SETSLOT", SLOT, "NODE", &target.id()]);
    }
    assert!(running.wait().unwrap().success());
    assert_eq!(of_files(&bucket, "one", "slots"), ["0-3299 3301-8191", SLOT, "8192-16383"]);
    assert_holds(&bucket, "one", &content);
}

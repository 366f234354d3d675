//! A round of maintenance under a client's writes, on a cluster with volumes and one without.

use std::collections::BTreeSet;
use std::thread;
use std::time::Duration;

use slotwise_e2e::kind::{Demo, Hosts, NEXT_IMAGE, Namespace, PATIENCE, Writer, manifest};
use slotwise_e2e::wait_within;

/// A rollout stops at a replica that cannot start, and takes the replicas first once it is corrected.
fn change_image(demo: &Demo) {
    let (primaries, replicas) = (demo.pods("primary"), demo.pods("replica"));
    let before = demo.fields(".metadata.uid");
    demo.edit("image: 'localhost/missing:1'");
    let message = wait_within(PATIENCE, "the status names the image", || {
        Some(demo.0.field("rediscluster/demo", ".status.message"))
            .filter(|it| it.contains("ImagePull"))
    });
    let kept = demo.fields(".metadata.uid").into_iter().filter(|uid| before.contains(uid));
    assert_eq!((kept.count(), &demo.pods("primary")), (5, &primaries), "{message}");

    demo.edit(&format!("image: '{NEXT_IMAGE}'"));
    demo.wait_until_whole();
    assert_eq!(demo.fields(".spec.containers[0].image"), [NEXT_IMAGE; 6]);
    let created = |pod: &String| demo.0.field(pod, ".metadata.creationTimestamp");
    assert!(replicas.iter().map(created).max() < primaries.iter().map(created).min());
}

fn assert_every_shard_has_a_ready_member(demo: &Demo) {
    let pods = demo.0.kubectl("get pods --selector slotwise.dev/cluster -L slotwise.dev/shard");
    let ready = pods.lines().filter(|line| line.contains(" 1/1 ") && line.contains(" Running "));
    let shards: BTreeSet<_> = ready.filter_map(|line| line.split_whitespace().last()).collect();
    assert_eq!(shards.len(), 3, "{pods}");
}

/// With `--nocapture` it prints the longest wait of each kind.
#[test]
fn no_write_is_lost_to_a_new_image_or_to_drains() {
    let Some(stored) = Namespace::alone("with-volumes") else { return };
    let cache = stored.sibling("without-volumes");
    let hosts = Hosts::of(&stored);
    let specs = [(&stored, "storage: {size: 1Gi}"), (&cache, "")].map(|(namespace, storage)| {
        let spec = format!("{{shards: 3, config: {{cluster-node-timeout: 5000}}, {storage}}}");
        (namespace, manifest("demo", &spec))
    });
    let demos = Demo::create_all(specs);
    let writers = demos.each_ref().map(Writer::start);
    let audit = |what: &str| {
        for (demo, writer) in demos.iter().zip(&writers) {
            demo.wait_until_whole();
            let audit = writer.audit();
            println!("{what}, {}: {audit}", demo.0.name());
            audit.assert_nothing_lost();
        }
    };

    thread::scope(|scope| demos.iter().for_each(|demo| _ = scope.spawn(|| change_image(demo))));
    audit("a new image");

    for host in hosts.workers() {
        hosts.drain(host);
        hosts.uncordon(host);
    }
    audit("a drain of each worker");

    // The worker that was drained last is empty, so these two have every member.
    thread::scope(|scope| {
        let drains =
            [0, 1].map(|n| &hosts.workers()[n]).map(|host| scope.spawn(|| hosts.drain(host)));
        while !drains.iter().all(|drain| drain.is_finished()) {
            demos.iter().for_each(assert_every_shard_has_a_ready_member);
            thread::sleep(Duration::from_secs(2));
        }
    });
    audit("two drains at once");
    for demo in &demos {
        assert_eq!(demo.fields(".spec.nodeName"), [hosts.workers()[2].as_str(); 6]);
    }
}

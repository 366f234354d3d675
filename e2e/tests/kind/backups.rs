//! Backups and restores through Jobs, to an S3-compatible server on kind's control plane.

use slotwise_e2e::kind::{Demo, Namespace, PATIENCE, manifest};
use slotwise_e2e::{Bucket, wait_within};

fn give_keys(namespace: &Namespace) {
    let keys = Bucket::KEYS.map(|(name, value)| format!("--from-literal={name}={value}"));
    namespace.kubectl(&format!("create secret generic storage {}", keys.join(" ")));
}

/// A backup that fails ends the test at once, with its message.
#[track_caller]
fn wait_for_completion(namespace: &Namespace, backup: &str) -> String {
    wait_within(PATIENCE, "the backup ends", || {
        let phase = namespace.field(backup, ".status.phase");
        assert!(phase != "Failed", "{}", namespace.field(backup, ".status.message"));
        (phase == "Completed").then(|| namespace.field(backup, ".status.url"))
    })
}

/// Lets the schedule make one more backup, and gives its name. A cluster at rest would look at its
/// schedule only once a minute, so an annotation rouses it.
fn next_scheduled(demo: &Demo) -> String {
    let (namespace, mut pokes) = (demo.0, 0);
    let scheduled = || namespace.names("redisclusterbackups --selector slotwise.dev/scheduled-by");
    let before = scheduled();
    demo.edit("backups: {schedule: '* * * * * *'}");
    wait_within(PATIENCE, "the schedule makes a backup", || {
        pokes += 1;
        namespace.kubectl(&format!("annotate --overwrite rediscluster/demo poke={pokes}"));
        scheduled().into_iter().find(|name| !before.contains(name))
    });
    demo.edit("backups: {schedule: null}");
    wait_within(PATIENCE, "the schedule is off", || {
        namespace.field("rediscluster/demo", ".status.scheduledUntil").is_empty().then_some(())
    });
    // On a slow machine it may have made another meanwhile.
    scheduled().pop().unwrap()
}

#[test]
fn a_cluster_is_backed_up_on_request_and_on_schedule_and_a_new_one_starts_from_that() {
    let Some(namespace) = Namespace::create("backed-up") else { return };
    let host = namespace
        .field("nodes --selector node-role.kubernetes.io/control-plane", ".items[0].metadata.name");
    let Some(bucket) = Bucket::on_host("backups", &host) else { return };
    let location = |url: &str| {
        format!("{{url: '{url}', secretName: storage, endpoint: 'http://{}'}}", bucket.address())
    };
    let elsewhere = namespace.sibling("restored");
    let restoring = |url: &str| {
        manifest("demo", &format!("{{shards: 2, replicasPerShard: 0, restore: {}}}", location(url)))
    };
    [&namespace, &elsewhere].into_iter().for_each(give_keys);
    elsewhere.apply(&restoring(&bucket.url("nowhere")));

    let demo = Demo::create(&namespace, &manifest("demo", "{shards: 1}"));
    demo.write(500);
    let members = demo.fields(".metadata.uid");
    // The cluster is not new, so it must not try to restore.
    demo.edit(&format!(
        "backups: {{destination: {}, keep: 1}}, restore: {}",
        location(&bucket.url("all")),
        location(&bucket.url("nowhere"))
    ));
    namespace.wait("jsonpath={.status.restore.phase}=Skipped rediscluster/demo");
    namespace.apply(
        "apiVersion: slotwise.dev/v1alpha1\nkind: RedisClusterBackup\n\
         metadata: {name: manual}\nspec: {cluster: demo}",
    );
    let first = next_scheduled(&demo);
    let url = wait_for_completion(&namespace, "redisclusterbackup/manual");
    assert!(url.starts_with("s3://backups/all/backed-up/demo/"), "{url}");
    let message = namespace.field("redisclusterbackup/manual", ".status.message");
    assert!(message.starts_with("backed up 500 keys"), "{message}");

    let reason = ".status.conditions[?(@.type=='Degraded')].reason";
    wait_within(PATIENCE, "the restore fails", || {
        (elsewhere.field("rediscluster/demo", reason) == "RestoreFailed").then_some(())
    });
    assert_eq!(elsewhere.field("rediscluster/demo", ".status.phase"), "Blocked");
    let message = elsewhere.field("rediscluster/demo", ".status.message");
    assert!(message.contains("there is no backup at s3://backups/nowhere"), "{message}");
    let ready = ".status.conditions[?(@.type=='Ready')].status";
    assert_eq!(elsewhere.field("rediscluster/demo", ready), "False");
    elsewhere.apply(&restoring(&url));

    wait_for_completion(&namespace, &first);
    let newest = wait_for_completion(&namespace, &next_scheduled(&demo));
    wait_within(PATIENCE, "the first one is forgotten", || {
        (!namespace.names("redisclusterbackups").contains(&first)).then_some(())
    });
    let manifests = bucket.list("all/").into_iter();
    let mut kept: Vec<_> = manifests
        .filter_map(|path| Some(bucket.url(path.strip_suffix("/manifest.json")?)))
        .collect();
    kept.sort_by_key(|folder| *folder != url);
    assert_eq!(kept, [url.clone(), newest]);
    assert_eq!(demo.fields(".metadata.uid"), members);
    let outcome = namespace.try_plugin("backup demo", "").unwrap();
    assert!(outcome.contains("Completed: s3://backups/all/backed-up/demo/"), "{outcome}");

    Demo::create(&elsewhere, &restoring(&url)).assert_has(500);
    assert_eq!(elsewhere.field("rediscluster/demo", ".status.restore.phase"), "Completed");
}

//! What retention deletes, and what it leaves.

use std::collections::BTreeSet;

use crate::*;

#[test]
fn retention_keeps_a_schedules_newest_complete_backups_and_everything_else() {
    let Some(bucket) = Bucket::create("retention") else { return };
    let cluster = Cluster::with_shards(1).start();
    let take = |path: &str, flags: &[&str]| {
        backup(&cluster, &bucket, &format!("all/{path}")).args(flags).succeeds()
    };
    let folders = || {
        let paths = bucket.list("all/");
        let names: BTreeSet<_> = paths.iter().filter_map(|path| path.split('/').nth(1)).collect();
        Vec::from_iter(names).join(" ")
    };
    bucket.put("all/notes/part-0.rdb", b"not ours");
    take("manual", &[]);
    take("other", &["--schedule=theirs"]);
    // Age goes by time, and not by name.
    for path in ["d", "c", "b"] {
        take(path, &["--schedule=ours"]);
    }
    bucket.delete("all/b/manifest.json");
    take("a", &["--schedule=ours", "--keep=2"]);
    assert_eq!(folders(), "a c manual notes other");

    let mut failing = backup(&cluster, &bucket, "all/e");
    failing
        .args(["--schedule=ours", "--keep=1", "--identity=stranger"])
        .fails(1, "another cluster");
    assert_eq!(folders(), "a c manual notes other");
    take("f", &["--schedule=ours", "--keep=1"]);
    assert_eq!(folders(), "f manual notes other");
    restore(&cluster, &bucket, "all/f").succeeds();
}

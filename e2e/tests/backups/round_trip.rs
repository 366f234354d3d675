//! From one cluster into another.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use slotwise_e2e::{Authority, Bucket, Server, Stop, Value, alongside, needs_peer, wait_until};

use crate::content::{Content, LIVE, add_noise, fill};
use crate::*;

#[test]
fn three_shards_under_writes_restore_into_five_and_stock_redis_loads_the_files() {
    let Some((bucket, stock)) = Bucket::create("round-trip").zip(needs_peer("redis-7.0")) else {
        return;
    };
    let old = Cluster::with_shards(3).replicas(1).start();
    fill(&old);
    // More than one request takes.
    add_noise(&old[0], 9);
    let content = Content::of(&old);

    let (written, mut router) = (AtomicUsize::new(0), old.router());
    let write_until = |stop: &Stop| {
        while !stop.is_due() {
            let key = format!("{LIVE}{}", written.load(Relaxed));
            assert_eq!(router.call(&["SET", &key, &key]).as_str(), Some("OK"));
            written.fetch_add(1, Relaxed);
        }
    };
    let ((), (before, output)) = alongside(write_until, || {
        wait_until("writes are under way", || written.load(Relaxed) >= 100);
        (written.load(Relaxed), backup(&old, &bucket, "one").output())
    });
    assert!(output.as_ref().unwrap().status.success(), "{output:?}");
    assert!(written.into_inner() > before);
    assert_eq!(of_files(&bucket, "one", "slots"), ["0-5460", "5461-10921", "10922-16383"]);
    let replicas: Vec<_> = old[3..].iter().map(Server::id).collect();
    assert_eq!(of_files(&bucket, "one", "node"), replicas);
    drop(old);

    let new = Cluster::with_shards(5).start();
    let mut cut_off = restore(&new, &bucket, "one").spawn().unwrap();
    wait_until("keys arrive", || {
        let has_ended = cut_off.try_wait().unwrap().is_some();
        has_ended || new[0].client().int(&["DBSIZE"]) > 0
    });
    cut_off.kill().and_then(|()| cut_off.wait()).unwrap();
    restore(&new, &bucket, "one").succeeds();
    content.assert_on(&new);
    let mut router = new.router();
    for key in (0..before).map(|n| format!("{LIVE}{n}")) {
        assert_eq!(router.call(&["GET", &key]).as_str(), Some(&*key));
    }

    let load =
        |name| Server::of(&stock).file("dump.rdb", bucket.get(&format!("one/{name}"))).start();
    let loaded: Vec<_> = of_files(&bucket, "one", "name").into_iter().map(load).collect();
    content.assert_on(&loaded);
    for server in new.iter().chain(&loaded) {
        assert_eq!(server.client().call(&["FCALL", "seven", "0"]), Value::Int(7));
    }
}

#[test]
fn the_operators_user_is_tried_first_and_a_stranger_is_left_alone() {
    let Some(bucket) = Bucket::create("logins") else { return };
    let cluster = Cluster::with_shards(1).set("cluster-identity", "shop/demo").start();
    let mut admin = cluster[0].client();
    admin.ok(&["CONFIG", "SET", "requirepass", "first"]);
    let file = |name: &str| cluster[0].folder().join(name);
    for password in ["first", "second"] {
        std::fs::write(file(password), format!("{password}\n")).unwrap();
    }
    let run = |path, identity| {
        let mut command = backup(&cluster, &bucket, path);
        command.arg("--password-file").arg(file("first")).args(["--identity", identity]);
        command.arg("--operator-password-file").arg(file("second"));
        command
    };
    run("as-default", "shop/demo").succeeds();

    admin.ok(&["ACL", "SETUSER", "slotwise-operator", "on", ">second", "~*", "+@all"]);
    admin.ok(&["CONFIG", "SET", "requirepass", "changed"]);
    run("as-operator", "shop/demo").succeeds();
    run("refused", "shop/other").fails(1, "it belongs to another cluster");
    backup(&cluster, &bucket, "refused").fails(1, "NOAUTH");
    assert_eq!(bucket.list("refused"), [""; 0]);
}

#[test]
fn both_ways_work_over_tls() {
    let (Some(bucket), authority) = (Bucket::create("tls"), Authority::generate()) else { return };
    let (old, new) = (authority.cluster(1).replicas(1).start(), authority.cluster(2).start());
    add_noise(&old[0], 1);
    backup(&old, &bucket, "one").arg("--tls-dir").arg(authority.path("")).succeeds();
    restore(&new, &bucket, "one").arg("--tls-dir").arg(authority.path("")).succeeds();
    Content::of(&old).assert_on(&new);
}

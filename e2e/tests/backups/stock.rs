//! Restores of RDB files that stock servers wrote.

use slotwise_e2e::{Bucket, Server, needs_peer};

use crate::content::{Content, fill};
use crate::*;

fn saved(server: &Server) -> Vec<u8> {
    server.client().ok(&["SAVE"]);
    std::fs::read(server.folder().join("dump.rdb")).unwrap()
}

#[test]
fn a_file_or_a_folder_of_stock_servers_is_restored_and_a_repeat_changes_nothing() {
    let Some(bucket) = Bucket::create("stock") else { return };
    let Some((redis, valkey)) = needs_peer("redis-8.0").zip(needs_peer("valkey-9")) else { return };
    let old = [redis, valkey].map(|program| Server::of(&program).start());
    fill(&old[..1]);
    old[1].client().ok(&["SET", "elsewhere", "1", "PXAT", "4102444800000"]);
    bucket.put("dumps/redis.rdb", &saved(&old[0]));
    bucket.put("dumps/valkey.rdb", &saved(&old[1]));

    let new = Cluster::with_shards(2).replicas(1).start();
    restore(&new, &bucket, "dumps/redis.rdb").succeeds();
    Content::of(&old[..1]).assert_on(&new);
    restore(&new, &bucket, "dumps").succeeds();
    Content::of(&old).assert_on(&new);
    let sizes: Vec<_> = new.iter().map(|server| server.client().int(&["DBSIZE"])).collect();
    assert_eq!(sizes[..2], sizes[2..]);
}

#[test]
fn what_a_cluster_cannot_hold_is_refused_by_name() {
    let Some((bucket, redis)) = Bucket::create("unfit").zip(needs_peer("redis-7.0")) else {
        return;
    };
    let (old, new) = (Server::of(&redis).start(), Cluster::with_shards(1).start());
    let mut client = old.client();
    client.ok(&["SET", "fine", "1"]);
    let with_commands = [saved(&old), slotwise_e2e::command(&["DEL", "fine"])].concat();
    client.ok(&["SELECT", "3"]);
    client.ok(&["SET", "stray", "1"]);
    for (name, content, complaint) in [
        ("databases.rdb", saved(&old), "the key 'stray' is in database 3"),
        ("module.rdb", b"REDIS0009\xf7".to_vec(), "module data"),
        ("preamble.rdb", with_commands, "23 bytes follow the end of the snapshot"),
        ("text.rdb", b"some other file".to_vec(), "this is not an RDB file"),
    ] {
        bucket.put(name, &content);
        restore(&new, &bucket, name).fails(REFUSED, &format!("s3://unfit/{name}: {complaint}"));
    }
    assert_eq!(new[0].client().int(&["DBSIZE"]), 0);
}

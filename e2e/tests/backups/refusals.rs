//! Backups that are partial or damaged, and runs that cannot succeed.

use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::sync::mpsc::{Receiver, channel};
use std::thread;

use slotwise_e2e::{Bucket, PATIENCE, wait_until};

use crate::content::{Content, add_noise, fill};
use crate::*;

/// Passes on the first megabyte of each connection. One that has sent that much is handed over.
fn choke(server: SocketAddr) -> (SocketAddr, Receiver<TcpStream>) {
    const LIMIT: u64 = 1 << 20;
    let (listener, (sender, choked)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            let (upstream, sender) = (TcpStream::connect(server).unwrap(), sender.clone());
            let (mut from, mut to) = (upstream.try_clone().unwrap(), client.try_clone().unwrap());
            thread::spawn(move || {
                io::copy(&mut from, &mut to).and_then(|_| to.shutdown(std::net::Shutdown::Write))
            });
            thread::spawn(move || match io::copy(&mut (&client).take(LIMIT), &mut &upstream) {
                Ok(LIMIT) => _ = sender.send(upstream),
                _ => _ = upstream.shutdown(std::net::Shutdown::Write),
            });
        }
    });
    (address, choked)
}

#[test]
fn an_upload_that_is_cut_off_is_no_backup_until_it_is_taken_again() {
    let Some(bucket) = Bucket::create("cut-off") else { return };
    let (old, new) = (Cluster::with_shards(3).start(), Cluster::with_shards(1).start());
    fill(&old);
    add_noise(&old[0], 2);
    let (endpoint, choked) = choke(bucket.address());
    let mut running =
        operator_through(endpoint, "backup", &old, &bucket.url("one")).spawn().unwrap();
    let upload = choked.recv_timeout(PATIENCE).unwrap();
    wait_until("the small shards are stored", || bucket.list("one/part-").len() == 2);
    running.kill().and_then(|()| running.wait()).unwrap();
    upload.shutdown(std::net::Shutdown::Both).unwrap();

    restore(&new, &bucket, "one")
        .fails(REFUSED, "s3://cut-off/one is a backup that was never finished");
    for path in bucket.list("one/part-") {
        bucket.put(&path.replace("one/", "copied/"), &bucket.get(&path));
    }
    restore(&new, &bucket, "copied")
        .fails(REFUSED, "part of a backup whose manifest.json is missing");
    assert_eq!(new[0].client().int(&["DBSIZE"]), 0);

    backup(&old, &bucket, "one").succeeds();
    assert_eq!(bucket.list("one/part-").len(), 3);
    restore(&new, &bucket, "one").succeeds();
    Content::of(&old).assert_on(&new);
}

#[test]
fn a_damaged_backup_is_refused_by_name_before_any_key_is_loaded() {
    let Some(bucket) = Bucket::create("damaged") else { return };
    let (old, new) = (Cluster::with_shards(2).start(), Cluster::with_shards(1).start());
    let mut router = old.router();
    (0..20).for_each(|n| _ = router.call(&["SET", &format!("key{n}"), "value"]));
    backup(&old, &bucket, "one").succeeds();
    let refused = |complaint: &str| restore(&new, &bucket, "one").fails(REFUSED, complaint);

    let last = format!("one/{}", of_files(&bucket, "one", "name")[1]);
    let sound = bucket.get(&last);
    let mut flipped = sound.clone();
    flipped[sound.len() - 10] ^= 1;
    bucket.put(&last, &flipped);
    refused(&format!("{last}: the checksum does not match"));
    // To the RDB format, zero means that there is no checksum.
    flipped[sound.len() - 8..].fill(0);
    bucket.put(&last, &flipped);
    refused(&format!("{last} is damaged: its SHA-256"));
    bucket.put(&last, &sound[..sound.len() / 2]);
    refused(&format!("{last} is damaged: it has {} bytes", sound.len() / 2));
    bucket.delete(&last);
    refused(&format!("{last} is missing"));
    bucket.put(&last, &sound);

    let sound = manifest(&bucket, "one").to_string();
    for (old, new, complaint) in [
        ("8192-16383", "8192-16000", "has no file for the slots 16001-16383"),
        ("8192-16383", "8191-16383", "in another file too"),
        (r#""formatVersion":1"#, r#""formatVersion":2"#, "has format version 2"),
        ("]", "", "one/manifest.json is damaged"),
    ] {
        bucket.put("one/manifest.json", sound.replace(old, new).as_bytes());
        refused(complaint);
    }
    restore(&new, &bucket, "two").fails(REFUSED, "there is no backup at s3://damaged/two");
    assert_eq!(new[0].client().int(&["DBSIZE"]), 0);
}

#[test]
fn a_backup_overwrites_nothing_and_needs_credentials() {
    let Some(bucket) = Bucket::create("guards") else { return };
    let cluster = Cluster::with_shards(1).start();
    let (summary, files) =
        (backup(&cluster, &bucket, "one").arg("--id=a").succeeds(), bucket.list(""));
    // A Job's pod may be lost just after it has finished.
    assert_eq!(backup(&cluster, &bucket, "one").arg("--id=a").succeeds(), summary);
    backup(&cluster, &bucket, "one").arg("--id=b").fails(REFUSED, "already holds a backup");
    backup(&cluster, &bucket, "").fails(REFUSED, "holds other files");
    let mut keyless = backup(&cluster, &bucket, "two");
    Bucket::KEYS.iter().for_each(|(name, _)| _ = keyless.env_remove(name));
    keyless.fails(REFUSED, "there are no credentials for s3://guards/two");
    assert_eq!(bucket.list(""), files);
}

#[test]
fn a_restore_that_does_not_fit_fails_whatever_the_eviction_policy() {
    let Some(bucket) = Bucket::create("too-large") else { return };
    let (old, new) = (Cluster::with_shards(1).start(), Cluster::with_shards(1).start());
    let (mut client, value) = (old[0].client(), "v".repeat(50_000));
    (0..60).for_each(|n| client.ok(&["SET", &n.to_string(), &value]));
    backup(&old, &bucket, "one").succeeds();

    let limit = new[0].info("used_memory").parse::<u64>().unwrap() + (1 << 20);
    for (policy, complaint) in [("noeviction", "OOM"), ("allkeys-lru", "maxmemory")] {
        let limit = limit.to_string();
        new[0].client().ok(&["CONFIG", "SET", "maxmemory", &limit, "maxmemory-policy", policy]);
        restore(&new, &bucket, "one").fails(REFUSED, complaint);
    }
    assert_ne!(new[0].info("evicted_keys"), "0");
}

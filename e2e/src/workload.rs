//! What the tests do to a cluster while things happen to it.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};

use slotwise_slot::Slot;

use crate::{Cluster, Server, Value, wait_until};

/// A hash tag of slot 3300, which is in the first of up to four shards.
pub const FIRST_SHARD: &str = "{b}";

/// Writes numbered keys without a break, following redirections.
pub struct Writer {
    prefix: String,
    acknowledged: Arc<AtomicUsize>,
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Writer {
    pub fn start(cluster: &Cluster, prefix: &str) -> Writer {
        let (acknowledged, stop) =
            (Arc::new(AtomicUsize::new(0)), Arc::new(AtomicBool::new(false)));
        let (mut router, name) = (cluster.router(), prefix.to_owned());
        let (count, stopped) = (acknowledged.clone(), stop.clone());
        let thread = thread::spawn(move || {
            while !stopped.load(SeqCst) {
                let number = count.load(SeqCst).to_string();
                let reply = router.call(&["SET", &format!("{name}{number}"), &number]);
                assert_eq!(reply, Value::Simple("OK".into()));
                count.fetch_add(1, SeqCst);
            }
        });
        let writer = Writer { prefix: prefix.into(), acknowledged, stop, thread: Some(thread) };
        writer.wait_for_progress();
        writer
    }

    pub fn wait_for_progress(&self) {
        let goal = self.acknowledged.load(SeqCst) + 100;
        wait_until("more writes are acknowledged", || self.acknowledged.load(SeqCst) >= goal);
    }

    /// Stops, and reads back every write that was acknowledged.
    pub fn verify(mut self, cluster: &Cluster) {
        self.wait_for_progress();
        self.stop.store(true, SeqCst);
        self.thread.take().unwrap().join().unwrap();
        verify_keys(cluster, &self.prefix, self.acknowledged.load(SeqCst));
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}

pub fn write_keys(cluster: &Cluster, prefix: &str, count: usize) {
    let mut router = cluster.router();
    for number in 0..count {
        let reply = router.call(&["SET", &format!("{prefix}{number}"), &number.to_string()]);
        assert_eq!(reply.as_str(), Some("OK"));
    }
}

pub fn verify_keys(cluster: &Cluster, prefix: &str, count: usize) {
    let mut router = cluster.router();
    for number in 0..count {
        let reply = router.call(&["GET", &format!("{prefix}{number}")]);
        assert_eq!(reply.as_str(), Some(number.to_string().as_str()), "write {number} of {count}");
    }
}

/// Waits until a crash of `primary` would lose nothing that it has now.
pub fn wait_until_copied(primary: &Server, replica: &Server) {
    let keys = primary.client().int(&["DBSIZE"]);
    wait_until("the replica has every key", || {
        replica.follows(primary) && replica.client().int(&["DBSIZE"]) == keys
    });
}

/// Waits until every node has heard that every replica has finished its sync.
pub fn wait_until_listed(cluster: &Cluster) {
    wait_until("CLUSTER SLOTS lists the replicas", || {
        cluster.running().all(|server| {
            let ranges = server.client().call(&["CLUSTER", "SLOTS"]);
            ranges.as_items().unwrap().iter().all(|range| range.as_items().unwrap().len() == 4)
        })
    });
}

/// Kills a primary, finds the keys of `write_keys` on its successor, and has it return as a replica.
pub fn crash_and_return(cluster: &mut Cluster, primary: usize, replica: usize, keys: usize) {
    cluster[primary].kill();
    wait_until("the replica takes over", || cluster[replica].is_primary());
    verify_keys(cluster, "key", keys);
    cluster[primary].restart();
    cluster.wait_until_settled();
    assert!(cluster[primary].follows(&cluster[replica]));
}

/// Moves the slot of `key` as `redis-cli` does, and checks the redirection on the way.
pub fn move_slot(key: &str, source: &Server, target: &Server) {
    let slot = Slot::of(key.as_bytes()).to_string();
    let (mut from, mut to, port) = (source.client(), target.client(), target.port().to_string());
    to.ok(&["CLUSTER", "SETSLOT", &slot, "IMPORTING", &source.id()]);
    from.ok(&["CLUSTER", "SETSLOT", &slot, "MIGRATING", &target.id()]);
    while from.int(&["CLUSTER", "COUNTKEYSINSLOT", &slot]) > 0 {
        let keys = from.call(&["CLUSTER", "GETKEYSINSLOT", &slot, "20"]);
        let mut migrate = vec!["MIGRATE", "127.0.0.1", &port, "", "0", "100000", "KEYS"];
        migrate.extend(keys.as_items().unwrap().iter().map(|key| key.as_str().unwrap()));
        from.ok(&migrate);
    }
    assert_eq!(from.error(&["GET", key]), format!("ASK {slot} {}", target.address()));
    for client in [&mut to, &mut from] {
        client.ok(&["CLUSTER", "SETSLOT", &slot, "NODE", &target.id()]);
    }
    assert_eq!(from.error(&["GET", key]), format!("MOVED {slot} {}", target.address()));
}

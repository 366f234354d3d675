//! The cluster as the nemesis handles it: its processes, files and links, and how it comes to rest.

use std::fs;
use std::path::PathBuf;

use fastrand::Rng;
use slotwise_e2e::{
    Cluster, Network, NodeLine, Plane, Router, Server, Signal, Value, wait_for, wait_until,
};

use crate::writer::{self, Map};

pub const SHARDS: usize = 3;
pub const NODE_TIMEOUT: u64 = 2000;
const AN_HOUR: u64 = 3_600_000;
const AOF: &str = "appendonlydir";

/// What a member finds when it starts. It always has its `nodes.conf`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Files {
    Kept,
    Older,
    Lost,
}

pub struct Stage {
    pub cluster: Cluster,
    pub network: Network,
    /// In each shard.
    pub replicas: usize,
    pub ids: Vec<String>,
    /// Each member's AOF at some earlier rest.
    older: Vec<Vec<(PathBuf, Vec<u8>)>>,
}

impl Stage {
    pub fn set(rng: &mut Rng) -> Stage {
        let (replicas, fsync) = (rng.usize(1..=2), ["always", "everysec"][rng.usize(..2)]);
        let backlog = ["32kb", "10mb"][rng.usize(..2)];
        println!("{replicas} replicas a shard, appendfsync {fsync}, a backlog of {backlog}");
        let builder = Cluster::with_shards(SHARDS)
            .replicas(replicas)
            .set("appendonly", "yes")
            .set("appendfsync", fsync)
            .set("repl-backlog-size", backlog)
            .set("cluster-node-timeout", AN_HOUR)
            .set("cluster-allow-replica-migration", "no")
            .set("cluster-slot-migration-rate-limit", "300kb")
            .set("shutdown-handover-timeout", 100_000)
            .set("shutdown-timeout", 100)
            .set("enable-debug-command", "yes");
        let (cluster, network) = Network::form(builder);
        let ids = cluster.iter().map(Server::id).collect();
        Stage { cluster, network, replicas, ids, older: Vec::new() }
    }

    pub fn router(&self) -> Router {
        self.cluster.router()
    }

    pub fn map(&self) -> Map {
        let members = self.cluster.iter().map(|server| (server.address(), server.announced_port()));
        Map { members: members.collect(), replicas: self.replicas }
    }

    pub fn members(&self, shard: usize) -> impl Iterator<Item = usize> + use<> {
        (shard..self.cluster.len()).step_by(SHARDS)
    }

    /// The shard's primary and then its replicas, once they agree on that. All must be running.
    pub fn roles(&self, shard: usize) -> Vec<usize> {
        wait_for("a shard has one primary, which its replicas follow", || self.agreed_roles(shard))
    }

    fn agreed_roles(&self, shard: usize) -> Option<Vec<usize>> {
        let mut members: Vec<_> = self.members(shard).collect();
        members.sort_by_cached_key(|&member| !self.cluster[member].is_primary());
        let primary = &self.cluster[members[0]];
        let follow = members[1..].iter().all(|&replica| self.cluster[replica].follows(primary));
        (follow && primary.is_primary()).then_some(members)
    }

    /// Does nothing if the member is down, and a refusal is no failure.
    pub fn ask(&self, member: usize, command: &[&str]) -> Value {
        let server = &self.cluster[member];
        if server.is_running() { server.client().call(command) } else { Value::Null }
    }

    pub fn kill(&mut self, member: usize) {
        println!("  kill -9 {member}");
        self.take_down(member, Signal::Kill);
    }

    pub fn terminate(&mut self, member: usize) {
        println!("  SIGTERM {member}");
        self.take_down(member, Signal::Terminate);
    }

    fn take_down(&mut self, member: usize, signal: Signal) {
        self.cluster[member].signal(signal);
        let status = self.cluster[member].wait_for_exit();
        assert!(signal == Signal::Kill || status.success(), "member {member} ended with {status}");
        [Plane::Bus, Plane::Data].into_iter().for_each(|plane| self.network.refuse(member, plane));
    }

    pub fn signal(&mut self, member: usize, signal: Signal) {
        println!("  {signal:?} {member}");
        self.cluster[member].signal(signal);
    }

    /// Starts a member that is down, without waiting for it.
    pub fn spawn(&mut self, member: usize, files: Files) {
        println!("  start {member}, files {files:?}");
        let folder = self.cluster[member].folder();
        if files != Files::Kept {
            let _ = fs::remove_dir_all(folder.join(AOF));
            let _ = fs::remove_file(folder.join("dump.rdb"));
        }
        if files == Files::Older {
            fs::create_dir(folder.join(AOF)).unwrap();
            self.older[member].iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
        }
        self.cluster[member].spawn();
        self.network.open(member);
    }

    pub fn start(&mut self, member: usize, files: Files) {
        self.spawn(member, files);
        self.cluster[member].wait_until_ready();
    }

    /// Sometimes takes a new copy of the files. The cluster must be at rest.
    pub fn prepare(&mut self, rng: &mut Rng) {
        if rng.u8(..3) == 0 || self.older.is_empty() {
            self.older = self.cluster.iter().map(copy_aof).collect();
        }
    }

    fn set_timeout(&mut self, millis: u64) {
        self.cluster
            .iter_mut()
            .for_each(|server| server.reconfigure("cluster-node-timeout", millis));
    }

    /// Whether every member serves, and suspects nobody.
    pub fn is_calm(&self) -> bool {
        self.cluster.iter().all(|server| {
            server.info("cluster_state") == "ok" && server.nodes().iter().all(NodeLine::is_healthy)
        })
    }

    /// After this no member is replaced for its silence. A slow machine could otherwise cause a
    /// failover, whose losses would be blamed on a planned operation. It is undone if somebody is
    /// suspected already, because that would then last for hours.
    pub fn try_patience(&mut self) -> bool {
        self.set_timeout(AN_HOUR);
        let is_calm = self.is_calm();
        if !is_calm {
            self.be_watchful();
        }
        is_calm
    }

    pub fn be_watchful(&mut self) {
        self.set_timeout(NODE_TIMEOUT);
    }

    /// Mends every link, and brings back every process.
    pub fn heal(&mut self) {
        self.network.restore();
        for member in 0..self.cluster.len() {
            self.network.open(member);
            if self.cluster[member].is_running() {
                self.cluster[member].signal(Signal::Continue);
            } else {
                self.spawn(member, Files::Kept);
            }
        }
        self.cluster.iter_mut().for_each(Server::wait_until_ready);
    }

    /// Waits until nothing is under way, all copies are equal and the cluster serves.
    pub fn rest(&mut self) {
        // A write that got no reply can still be applied for as long as its connection is listed.
        wait_until("the writers' connections are gone", || {
            let list = |server: &Server| server.client().text(&["CLIENT", "LIST"]);
            !self.cluster.iter().any(|server| list(server).contains(writer::NAME))
        });
        wait_until("the slot moves end", || !self.cluster.iter().any(crate::moves::is_moving));
        // The copies come first: once they are equal, a failover loses nothing.
        self.wait_until_equal();
        self.be_watchful();
        wait_until("nobody is suspected", || {
            self.cluster.wait_until_settled();
            self.try_patience()
        });
        self.wait_until_equal();
        wait_until("every member has its data in an AOF", || {
            let fields = ["aof_rewrite_scheduled", "aof_rewrite_in_progress"];
            self.cluster.iter().all(|server| fields.map(|field| server.info(field)) == ["0"; 2])
        });
    }

    fn wait_until_equal(&self) {
        for shard in 0..SHARDS {
            wait_until(&format!("the copies of shard {shard} are equal"), || {
                let digest = |&member: &usize| self.ask(member, &["DEBUG", "DIGEST"]);
                self.agreed_roles(shard).is_some_and(|members| {
                    let digests: Vec<_> = members.iter().map(digest).collect();
                    digests.iter().all(|each| each.as_str().is_some() && *each == digests[0])
                })
            });
        }
    }
}

/// Two readings that agree are of files that did not change in between.
fn copy_aof(server: &Server) -> Vec<(PathBuf, Vec<u8>)> {
    let read = || {
        let paths =
            fs::read_dir(server.folder().join(AOF)).ok()?.flatten().map(|entry| entry.path());
        paths.map(|path| Some((path.clone(), fs::read(path).ok()?))).collect::<Option<Vec<_>>>()
    };
    wait_for("the AOF stands still", || read().filter(|first| Some(first) == read().as_ref()))
}

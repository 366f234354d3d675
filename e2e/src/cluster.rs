//! A cluster of server processes, formed with plain commands.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use rustls::ClientConfig;
use slotwise_slot::Slot;

use crate::{NodeLine, Program, Router, Server, wait_for, wait_until};

#[derive(Clone, Debug)]
#[must_use]
pub struct ClusterBuilder {
    shards: usize,
    replicas: usize,
    programs: Vec<Program>,
    directives: Vec<(String, String)>,
    tls: Option<Arc<ClientConfig>>,
}

/// A `Vec` of servers: the primaries, then the first replica of each, then the second, and so on.
#[derive(Debug)]
pub struct Cluster {
    servers: Vec<Server>,
    shards: usize,
}

impl ClusterBuilder {
    /// Replicas per shard.
    pub fn replicas(self, replicas: usize) -> ClusterBuilder {
        ClusterBuilder { replicas, ..self }
    }

    /// The servers take these programs in turn. Without any, all are ours.
    pub fn programs(self, programs: impl IntoIterator<Item = Program>) -> ClusterBuilder {
        ClusterBuilder { programs: programs.into_iter().collect(), ..self }
    }

    pub fn set(mut self, name: &str, value: impl ToString) -> ClusterBuilder {
        self.directives.push((name.into(), value.to_string()));
        self
    }

    /// Makes the servers' ports TLS ports, to which the harness connects as this client.
    pub fn tls(self, client: Arc<ClientConfig>) -> ClusterBuilder {
        ClusterBuilder { tls: Some(client), ..self }
    }

    /// Starts the servers and forms the cluster.
    #[track_caller]
    pub fn start(self) -> Cluster {
        let cluster = self.start_apart();
        cluster.form();
        cluster
    }

    /// Starts the servers as strangers to each other.
    #[track_caller]
    pub fn start_apart(mut self) -> Cluster {
        if self.programs.is_empty() {
            self.programs.push(Program::ours());
        }
        let spawn = |program: &Program| {
            let mut builder = Server::of(program).clustered();
            if program.name() != "slotwise" {
                // A stock primary otherwise waits five seconds for more replicas to ask.
                builder = builder.set("repl-diskless-sync-delay", 0);
            }
            if let Some(client) = &self.tls {
                builder = builder.tls(client.clone());
            }
            let directives = self.directives.iter();
            directives.fold(builder, |builder, (name, value)| builder.set(name, value)).spawn()
        };
        let programs = self.programs.iter().cycle().take(self.shards * (1 + self.replicas));
        let mut servers: Vec<_> = programs.map(spawn).collect();
        servers.iter_mut().for_each(Server::wait_until_ready);
        Cluster { servers, shards: self.shards }
    }
}

impl Cluster {
    pub fn with_shards(shards: usize) -> ClusterBuilder {
        ClusterBuilder {
            shards,
            replicas: 0,
            programs: Vec::new(),
            directives: Vec::new(),
            tls: None,
        }
    }

    /// Splits the slots evenly, attaches the replicas, and waits until all agree and are in sync.
    #[track_caller]
    pub fn form(&self) {
        self.join();
        self.wait_until_settled();
    }

    /// Gives the commands that form the cluster, each as soon as it can succeed.
    #[track_caller]
    pub fn join(&self) {
        for (index, server) in self.iter().enumerate() {
            let mut client = server.client();
            client.ok(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
            if index < self.shards {
                let [first, end] = [index, index + 1].map(|n| n * Slot::COUNT / self.shards);
                client.ok(&[
                    "CLUSTER",
                    "ADDSLOTSRANGE",
                    &first.to_string(),
                    &(end - 1).to_string(),
                ]);
            }
        }
        self[1..].iter().for_each(|server| server.meet(&self[0]));
        for (index, replica) in self.iter().enumerate().skip(self.shards) {
            let (primary, mut client) = (self[index % self.shards].id(), replica.client());
            wait_until("a replica knows its primary", || {
                client.call(&["CLUSTER", "REPLICATE", &primary]).as_str() == Some("OK")
            });
        }
    }

    pub fn running(&self) -> impl Iterator<Item = &Server> + Clone {
        self.iter().filter(|server| server.is_running())
    }

    /// Waits until the running servers are ok, see each other as healthy, agree on roles and
    /// slots, and every replica is in sync. Returns the first one's view.
    #[track_caller]
    pub fn wait_until_settled(&self) -> Vec<NodeLine> {
        let running: Vec<_> = self.running().map(|server| (server.id(), server)).collect();
        let find = |id: &str| running.iter().find(|(own, _)| own == id).map(|&(_, server)| server);
        // What a view says of the running servers, if it has them all, and all the slots on them.
        let outline = |server: &Server| {
            let healthy = server.nodes().into_iter().filter(NodeLine::is_healthy);
            let lines: Vec<_> = healthy.filter(|line| find(&line.id).is_some()).collect();
            let covered = lines.iter().map(|line| line.slots.len()).sum::<usize>() == Slot::COUNT;
            let whole = covered && lines.len() == running.len();
            let outline = lines.into_iter().map(|line| (line.id, line.primary, line.slots));
            (whole && server.info("cluster_state") == "ok").then(|| outline.collect::<Vec<_>>())
        };
        wait_for("the cluster settles", || {
            let first = outline(running[0].1)?;
            let agreed =
                running[1..].iter().all(|(_, other)| outline(other).as_ref() == Some(&first));
            let synced = |(id, primary, _): &(String, Option<String>, _)| {
                let Some(primary) = primary else { return true };
                find(id)
                    .zip(find(primary))
                    .is_some_and(|(replica, primary)| replica.follows(primary))
            };
            (agreed && first.iter().all(synced)).then(|| running[0].1.nodes())
        })
    }

    /// A client that follows redirections.
    pub fn router(&self) -> Router {
        Router::new(self.iter().map(Server::address)).with_tls(self[0].tls.clone())
    }
}

impl Deref for Cluster {
    type Target = Vec<Server>;

    fn deref(&self) -> &Vec<Server> {
        &self.servers
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Vec<Server> {
        &mut self.servers
    }
}

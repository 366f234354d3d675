//! Runs the cluster protocol over real sockets and `nodes.conf`.
//!
//! The bus has a thread of its own, so that it beats while a script or a load holds the data
//! thread. The data side talks to it through a [`Bus`] and hears from it through [`Effect`]s:
//!
//! 1. [`Bus::start`], before reading the data files. Then [`Bus::report`] their offset, if they had
//!    one, and call [`Bus::loaded`].
//! 2. Keep the latest [`Bus::routing`]. When [`Bus::routing_version`] differs from the one read
//!    just before it, fetch it again and carry out every waiting effect before the next command.
//!    A routing and its effects appear together: whoever sees one can get the other.
//! 3. [`Bus::report`] whenever the replication status changes.
//! 4. On SIGTERM, keep carrying out effects while awaiting [`Bus::hand_over`].

mod admission;
mod command;
mod config;
mod driver;
mod effect;
mod link;
mod listen;
mod queue;
mod secret;
mod store;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use slotwise_cluster::nodes_conf::ParseError;
use slotwise_cluster::wire::Publication;
pub use slotwise_cluster::{
    Access, AdminError, Command, Epoch, Files, HandoverOutcome, Host, KeyCounts, Member, NodeId,
    Position, Primary, Redirect, ReplicationStatus, Routing, ShardId, SlotAction, SlotData, Term,
    View,
};
use slotwise_host::net::bind_all;
use slotwise_host::{task, thread};
use slotwise_resp::Reply;
use slotwise_settings::Settings;
use slotwise_tls::Tls;
use tokio::sync::{mpsc, oneshot};

pub use crate::command::{APPLIED, parse_setslot};
use crate::driver::Driver;
pub use crate::effect::{Delivery, Effect, Lease};
use crate::store::Store;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("the port {0} leaves no room for the cluster bus 10000 above it: set cluster-port")]
    NoBusPort(u16),
    #[error("the cluster has no client port to give: set tls-port with tls-cluster, or else port")]
    NoClientPort,
    #[error("another node is using {0}: give each node its own dir or cluster-config-file")]
    Locked(PathBuf),
    #[error("cannot use {0}: {1}")]
    File(PathBuf, io::Error),
    #[error("{0} is damaged: {1}. Restore it, or delete it to start as a new node")]
    Damaged(PathBuf, ParseError),
    #[error("cannot start the cluster bus: {0}")]
    System(#[from] io::Error),
}

/// The data side's handle. Dropping it stops the bus and closes its sockets.
pub struct Bus {
    driver: Arc<Driver>,
    _stop: oneshot::Sender<()>,
}

impl Bus {
    /// Locks and reads `cluster-config-file` in `dir`, listens, and starts the thread.
    pub fn start(
        settings: &Settings,
        tls: &Tls,
    ) -> Result<(Bus, mpsc::UnboundedReceiver<Effect>), StartError> {
        let client_port = config::client_port(settings);
        if client_port == 0 && (settings.tls_cluster || settings.tls_port != 0) {
            return Err(StartError::NoClientPort);
        }
        let port = config::bus_port(settings).ok_or(StartError::NoBusPort(client_port))?;
        let (store, view) =
            Store::open(Path::new(&settings.dir).join(&settings.cluster_config_file))?;
        let listeners = bind_all(&settings.bind, port, 1024)?;
        let (effects, receiver) = mpsc::unbounded_channel();
        let path = store.path().to_owned();
        let driver = Driver::new(settings, tls, store, view, effects);
        driver.flush().map_err(|error| StartError::File(path, error))?;
        let ((_stop, stopped), running) = (oneshot::channel(), driver.clone());
        thread::start("cluster-bus", move || {
            let ended = task::event_loop(async {
                for listener in listeners {
                    task::spawn(listen::accept(running.clone(), listener));
                }
                task::spawn(running.run());
                let _ = stopped.await;
            });
            ended.expect("the cluster bus gets an event loop");
        })?;
        Ok((Bus { driver, _stop }, receiver))
    }

    /// Applies changed settings. They show in [`routing`](Self::routing) when this returns.
    pub fn reconfigure(&self, settings: &Settings) {
        self.driver.reconfigure(settings);
    }

    /// The data files have been read, or there were none. Until this call the node neither serves
    /// slots that it started with nor stands for election. A primary then goes on refusing
    /// clients and replicas until a replica has taken over, or none is found to have more.
    pub fn loaded(&self, files: Files) {
        self.driver.update(|cluster, now| cluster.loaded(files, now));
        // The driver logs a failure to save, and tries again.
        let _ = self.driver.flush();
    }

    pub fn routing(&self) -> Arc<Routing> {
        self.driver.routing()
    }

    /// Rises whenever [`routing`](Self::routing) or the lease changes. It is one atomic load.
    #[inline]
    pub fn routing_version(&self) -> u64 {
        self.driver.routing_version()
    }

    /// Runs any CLUSTER subcommand but those about keys and their moves. `arguments` is
    /// the whole command, starting with the word CLUSTER. On return, a change is on disk and in
    /// [`routing`](Self::routing), and its effects are waiting. A client with `tls` is given TLS
    /// ports.
    pub fn command(&self, arguments: &[&[u8]], tls: bool, data: &dyn SlotData, reply: &mut Reply) {
        command::run(&self.driver, arguments, tls, data, reply);
    }

    /// As [`command`](Self::command), for one that has been parsed. The error has no code.
    pub fn apply(&self, command: Command, data: &dyn SlotData) -> Result<(), String> {
        command::apply(&self.driver, command, data).map(drop)
    }

    /// Looks at this node's view, which may be ahead of [`routing`](Self::routing).
    pub fn inspect<T>(&self, look: impl FnOnce(&View) -> T) -> T {
        self.driver.with(|cluster, _| look(cluster.view()))
    }

    /// Changes the view without waiting for the disk. Nobody hears of it before it is saved.
    pub fn execute(&self, command: Command, data: &dyn SlotData) -> Result<(), AdminError> {
        self.driver.update(|cluster, now| cluster.execute(command, data, now)).map(drop)
    }

    /// Asks the voters for a sign that this node is on their side of any partition. The result says
    /// whether most have given one yet.
    pub fn canvass(&self) -> impl Fn() -> bool + use<> {
        let driver = Arc::clone(&self.driver);
        let since = driver.update(|cluster, now| {
            cluster.canvass(now);
            now
        });
        move || driver.with(|cluster, _| cluster.is_backed_since(since))
    }

    /// Waits until all that the view promises is on disk.
    pub fn save(&self) -> io::Result<()> {
        self.driver.flush()
    }

    /// Cheap enough to call after every batch of writes: it wakes the bus only when that is
    /// waiting for the news. A change must be reported before it is acknowledged to the primary.
    pub fn report(&self, status: ReplicationStatus) {
        self.driver.report(status);
    }

    /// The answer to each [`Effect::PauseWrites`]: no write runs any more, and this is where
    /// the last one ends.
    pub fn paused(&self, position: Position) {
        self.driver.update(|cluster, now| cluster.paused(position, now));
    }

    /// Shows that the data thread runs. Once it has, silence for the node timeout fails the node.
    pub fn beat(&self) {
        self.driver.beats.fetch_add(1, std::sync::atomic::Ordering::Relaxed);
    }

    /// Undoes [`hand_over`](Self::hand_over), for a node that is not stopping after all.
    pub fn stay(&self) {
        self.driver.update(|cluster, _| cluster.stay());
    }

    /// Sends a message to every other node, or to the rest of this shard.
    pub fn publish(&self, channel: &[u8], message: &[u8], sharded: bool) {
        let (channel, message) = (channel.to_vec(), message.to_vec());
        self.driver.publish(Publication { channel, message, sharded });
    }

    /// Whether a peer has fallen behind. Publishers should then wait for [`Effect::Decongested`].
    #[inline]
    pub fn congested(&self) -> bool {
        self.driver.queues.congested()
    }

    /// Prepares to stop. A primary gives its slots to its best replica; any node stops standing
    /// for election. Resolves when the new primary is confirmed, there is nobody to hand over to,
    /// or `shutdown-handover-timeout` has passed. If it fails, writes may remain paused.
    pub fn hand_over(&self) -> impl Future<Output = HandoverOutcome> + Send + use<> {
        let outcome = self.driver.hand_over();
        async { outcome.await.unwrap_or(HandoverOutcome::TimedOut) }
    }
}

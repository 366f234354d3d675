//! The parts of a node, and the handle through which its tasks take turns with it.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;

use slotwise_commands::Store;
use slotwise_settings::Settings;
use slotwise_tls::Tls;

use crate::acl::Acl;
use crate::admin::{Shutdown, Stats};
use crate::clients::{Blocked, Clients, Pause, Tracking};
use crate::cluster::moves::Moves;
use crate::cluster::{ClusterSide, Migrations};
use crate::credentials::Credentials;
use crate::execution::{Table, Watches};
use crate::memory::Memory;
use crate::persistence::Persistence;
use crate::pubsub::PubSub;
use crate::replication::Replication;
use crate::scripting::Scripting;
use crate::system::listen::Listeners;
use crate::system::log::Log;
use crate::system::probes::Health;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The version that clients are told, and choose their features by.
pub const REDIS_VERSION: &str = "7.2.4";

/// Each part keeps its own invariants. Functions that span parts take the whole node.
pub struct Node {
    pub shared: Shared,
    pub settings: Arc<Settings>,
    pub config_file: Option<PathBuf>,
    pub table: &'static Table,
    pub store: Store,
    pub memory: Memory,
    /// How many transactions and scripts the running command is inside of.
    pub depth: usize,

    pub listeners: Listeners,
    pub tls: Tls,
    pub clients: Clients,
    pub acl: Acl,
    pub credentials: Option<Credentials>,
    pub blocked: Blocked,
    pub pause: Pause,
    pub watches: Watches,
    pub tracking: Tracking,
    pub pubsub: PubSub,
    pub scripting: Scripting,

    pub persistence: Persistence,
    pub replication: Replication,
    pub cluster: Option<ClusterSide>,
    pub migrations: Migrations,
    pub moves: Moves,

    pub stats: Stats,
    pub health: Arc<Health>,
    pub log: Log,
    pub shutdown: Shutdown,
}

/// A task has the node only inside [`Shared::with`], so it can never hold it while it waits.
#[derive(Clone, Copy)]
pub struct Shared(&'static RefCell<Option<Box<Node>>>);

/// Frees the node when its thread ends, which matters where one process runs many.
pub struct Owner(pub Shared);

impl Drop for Owner {
    fn drop(&mut self) {
        drop(self.0.0.take());
    }
}

impl Shared {
    /// Tasks that `build` spawns start only after it.
    pub fn build<E>(build: impl FnOnce(Shared) -> Result<Node, E>) -> Result<Owner, E> {
        let shared = Shared(Box::leak(Box::default()));
        shared.0.replace(Some(Box::new(build(shared)?)));
        Ok(Owner(shared))
    }

    #[inline]
    pub fn with<T>(self, act: impl FnOnce(&mut Node) -> T) -> T {
        act(self.0.borrow_mut().as_mut().expect("the node is built"))
    }
}

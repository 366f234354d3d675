//! The parts of a node, and the handle through which its tasks take turns with it.

use std::cell::RefCell;
use std::path::PathBuf;
use std::sync::Arc;

use slotwise_commands::{Args, Outcome, Store};
use slotwise_resp::Reply;
use slotwise_settings::Settings;
use slotwise_tls::Tls;

use crate::access::Door;
use crate::acl::Acl;
use crate::clients::{Clients, Handle};
use crate::cluster::{self, ClusterSide};
use crate::history::History;
use crate::memory::Memory;
use crate::moves::arrivals::Shelves;
use crate::moves::{Ledger, Moves};
use crate::observers::Observers;
use crate::pause::Pause;
use crate::persistence::Persistence;
use crate::persistence::snapshot::Subject;
use crate::replication::Replication;
use crate::replication::acks::Acks;
use crate::scripting::Scripting;
use crate::shutdown::Shutdown;
use crate::stats::Stats;
use crate::system::listen::Listeners;
use crate::system::log::Log;
use crate::system::migrations::Migrations;
use crate::system::probes::Health;
use crate::table::Table;

/// Each part keeps its own invariants, and none knows of this struct.
pub struct Node {
    pub shared: Shared,
    pub settings: Arc<Settings>,
    pub config_file: Option<PathBuf>,
    pub table: &'static Table,
    /// Those of the server's own commands, where the table says.
    pub handlers: Box<[ServerHandler]>,
    pub store: Store,
    pub memory: Memory,
    /// How many transactions and scripts the running command is inside of.
    pub depth: usize,

    pub listeners: Listeners,
    pub tls: Tls,
    pub clients: Clients,
    pub acl: Acl,
    pub observers: Observers,
    pub pause: Pause,
    pub scripting: Scripting,

    pub history: History,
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

/// The groups of parts that always travel together.
impl Node {
    pub fn door(&mut self) -> Door<'_> {
        Door {
            now: self.store.now(),
            acl: &mut self.acl,
            clients: &mut self.clients,
            observers: &self.observers,
            settings: &self.settings,
        }
    }

    pub fn acks(&mut self) -> Acks<'_> {
        Acks {
            replication: &mut self.replication,
            history: &mut self.history,
            aof: &self.persistence.aof,
            blocked: &mut self.observers.blocked,
            clients: &mut self.clients,
            settings: &self.settings,
        }
    }

    pub fn ledger(&mut self) -> Ledger<'_> {
        Ledger {
            moves: &mut self.moves,
            cluster: cluster::side(&self.cluster),
            history: &self.history,
            clients: &mut self.clients,
            store: &mut self.store,
            settings: &self.settings,
        }
    }

    pub fn subject(&mut self) -> Subject<'_> {
        Subject {
            history: &self.history,
            persistence: &mut self.persistence,
            scripting: &self.scripting,
            store: &mut self.store,
            settings: &self.settings,
            depth: self.depth,
        }
    }

    pub fn shelves(&mut self) -> Shelves<'_> {
        Shelves {
            store: &mut self.store,
            persistence: &mut self.persistence,
            observers: &mut self.observers,
            clients: &mut self.clients,
            cluster: cluster::side(&self.cluster),
            settings: &self.settings,
        }
    }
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

pub type ServerHandler = fn(&mut Node, Handle, Args, &mut Reply) -> Outcome;

//! Finds a cluster's shards, and connects to its members.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, Result, anyhow, ensure};
use slotwise_planner::{Peer, View};
use slotwise_slot::Slot;
use tokio::net::lookup_host;
use tokio::time::error::Elapsed;
use tokio::time::sleep;

use crate::connection::{Access, Connection, Login, trim_password};
use crate::resource::User;
use slotwise_planner::answers::field;

const ADMISSION: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[group(id = "members")]
pub struct Options {
    /// Any member of the cluster, or a name that stands for several
    #[arg(long, value_name = "HOST:PORT")]
    cluster: String,
    /// Talk only to nodes with this cluster-identity
    #[arg(long)]
    identity: Option<String>,
    /// A file with the password of the default user
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// A file with the password of the user slotwise-operator, which is tried first if it exists
    #[arg(long, value_name = "FILE")]
    operator_password_file: Option<PathBuf>,
    /// Use TLS, with ca.crt, tls.crt and tls.key from this folder
    #[arg(long, value_name = "DIR")]
    tls_dir: Option<PathBuf>,
}

pub struct Shard {
    pub primary: Peer,
    /// Those that are not known to have failed.
    pub replicas: Vec<Peer>,
}

pub struct Members {
    seed: String,
    identity: Option<String>,
    access: Access,
}

fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

impl Members {
    pub fn new(options: &Options) -> Result<Members> {
        let operator = options.operator_password_file.as_ref().filter(|path| path.exists());
        let mut access = Access::default();
        for (user, path) in
            [(Login::OPERATOR, operator), (User::DEFAULT, options.password_file.as_ref())]
        {
            let Some(path) = path else { continue };
            access.logins.push(Login { user, password: trim_password(read(path)?) });
        }
        if let Some(folder) = &options.tls_dir {
            let [authorities, certificate, key] =
                ["ca.crt", "tls.crt", "tls.key"].map(|name| read(&folder.join(name)));
            let config = slotwise_tls::client_config(&authorities?, &certificate?, &key?);
            access.tls = Some(config.with_context(|| folder.display().to_string())?);
        }
        Ok(Members { seed: options.cluster.clone(), identity: options.identity.clone(), access })
    }

    /// Fails at once if the cluster refuses us. A network policy may take a moment to admit a new
    /// pod, though, and a Job's next pod would be just as new.
    pub async fn check_access(&self) -> Result<()> {
        let started = Instant::now();
        loop {
            let Err(error) = self.shards().await else { return Ok(()) };
            let is_unreachable = error.is::<io::Error>() || error.is::<Elapsed>();
            if !is_unreachable || started.elapsed() > ADMISSION {
                return Err(error);
            }
            sleep(Duration::from_millis(500)).await;
        }
    }

    /// The shards that have slots, as the first member sees them that knows an owner for each slot.
    pub async fn shards(&self) -> Result<Vec<Shard>> {
        let addresses = lookup_host(&self.seed).await;
        let mut outcome = Err(anyhow!("{} has no address", self.seed));
        for address in addresses.with_context(|| format!("cannot look up {}", self.seed))? {
            outcome = self.shards_by(address).await.with_context(|| format!("the node {address}"));
            if outcome.is_ok() {
                break;
            }
        }
        outcome
    }

    async fn shards_by(&self, address: SocketAddr) -> Result<Vec<Shard>> {
        let view = view(&mut self.open(address).await?).await?;
        // A node that has met no other does not know its own address.
        let located = |peer: &Peer| {
            let mut peer = peer.clone();
            if peer.id == view.myself().id {
                peer.address = Some(address);
            }
            peer
        };
        let shard = |primary: &Peer| {
            let follows = |peer: &&Peer| peer.primary.as_ref() == Some(&primary.id);
            let replicas = view.nodes().filter(follows).filter(|peer| !peer.is_unreachable);
            Shard { primary: located(primary), replicas: replicas.map(located).collect() }
        };
        let shards: Vec<Shard> = view.nodes().filter(|peer| peer.has_slots()).map(shard).collect();
        let owned: usize = shards.iter().map(|shard| shard.primary.slots().len()).sum();
        ensure!(owned == Slot::COUNT, "it knows an owner for only {owned} slots");
        Ok(shards)
    }

    /// An address may have passed to another node, so the id is checked.
    pub async fn connect(&self, peer: &Peer) -> Result<Connection> {
        let mut node = self.open(peer.address.context("it has no address")?).await?;
        let id = node.call(&["CLUSTER", "MYID"]).await?;
        ensure!(id == peer.id.to_string(), "another node has its address");
        Ok(node)
    }

    async fn open(&self, address: SocketAddr) -> Result<Connection> {
        let mut node = Connection::open(address, &self.access).await?;
        let info = node.call(&["CLUSTER", "INFO"]).await?;
        ensure!(
            self.identity.as_ref().is_none_or(|ours| ours == field(&info, "cluster_identity")),
            "it belongs to another cluster"
        );
        ensure!(field(&info, "cluster_state") == "ok", "it says that the cluster is down");
        Ok(node)
    }
}

pub async fn view(node: &mut Connection) -> Result<View> {
    Ok(node.call(&["CLUSTER", "NODES"]).await?.parse()?)
}

/// How a message names a node.
pub fn name(peer: &Peer) -> String {
    format!("the node {}", peer.address.map_or(peer.id.to_string(), |address| address.to_string()))
}

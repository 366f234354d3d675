//! The harness of the black-box tests and the benchmarks: servers as real processes on loopback.
//!
//! ```no_run
//! use slotwise_e2e::{Cluster, Program, Server, needs_peer, wait_until};
//!
//! let server = Server::ours().set("maxmemory", "10mb").start();
//! server.client().ok(&["SET", "key", "value"]);
//!
//! let Some(stock) = needs_peer("redis-7.0") else { return };
//! let mut cluster = Cluster::with_shards(3).replicas(1).programs([stock, Program::ours()]).start();
//! cluster[0].kill();
//! wait_until("the replica takes over", || cluster[3].is_primary());
//! ```

mod alongside;
mod bucket;
mod certificates;
mod client;
mod cluster;
pub mod content;
pub mod kind;
mod needs;
mod network;
mod ports;
mod program;
mod router;
mod server;
mod stock_client;
mod topology;
mod wait;
pub mod workload;

pub use alongside::{Stop, alongside};
pub use bucket::Bucket;
pub use certificates::{Authority, Identity};
pub use client::{Client, command};
pub use cluster::{Cluster, ClusterBuilder};
pub use needs::{needs_peer, needs_tool, skip};
pub use network::{Flow, Network, Plane};
pub use ports::Ports;
pub use program::{Program, built};
pub use router::Router;
pub use server::{Server, ServerBuilder, Signal, send_signal};
pub use slotwise_resp::Value;
pub use stock_client::StockClient;
pub use topology::NodeLine;
pub use wait::{PATIENCE, happens_within, wait_for, wait_until, wait_within};

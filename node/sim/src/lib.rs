//! A light model for clusters too large for `slotwise-machines`: real cluster cores on a virtual
//! clock, with stand-ins for the bus, the disk and replication, and no data.
//!
//! It is for the example `large`, which times joining and recovery. It is no place for a test of
//! what a node does, since most of the node is not here.
//!
//! ```
//! use slotwise_sim::Sim;
//!
//! let builder = Sim::with_shards(3).replicas(1);
//! let mut cluster = builder.apart();
//! let nodes: Vec<_> = cluster.nodes().collect();
//! builder.join(&mut cluster, &nodes);
//! cluster.run_until_quiet();
//! cluster.power_off(nodes[0]);
//! cluster.run_until("the shard recovers", |sim| sim.tally().elections == 1);
//! cluster.run_until_quiet();
//! ```

mod agenda;
mod builder;
mod data;
mod machine;
mod network;
mod observe;
mod sim;

pub use builder::Builder;
pub use machine::Node;
pub use sim::{Sim, Tally};

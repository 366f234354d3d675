//! Many real cluster cores on a virtual clock, with a network, disks and data that can fail.
//!
//! A [`Sim`] checks the safety of elections after every step, and all that happens in it follows
//! from its seed. [`chaos::run`] throws a seed's worth of faults at a cluster, heals it, and
//! demands that it agrees again.
//!
//! ```
//! use slotwise_sim::Sim;
//! use slotwise_slot::Slot;
//!
//! let mut cluster = Sim::with_shards(3).replicas(1).formed();
//! let (primary, replica) = cluster.shard(0);
//! cluster.kill(primary);
//! cluster.run_until_quiet();
//! assert_eq!(cluster.owner_of(Slot::FIRST), replica);
//! ```

mod agenda;
mod builder;
pub mod chaos;
mod data;
mod machine;
mod network;
mod observe;
mod safety;
mod seeds;
mod sim;

pub use builder::Builder;
pub use data::Contents;
pub use machine::Node;
pub use safety::Tally;
pub use seeds::Seeds;
pub use sim::{Conditions, Sim};

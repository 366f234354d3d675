//! The Redis Cluster protocol as a value.
//!
//! A [`Cluster`] does no I/O and reads no clock. Its driver hands it link events, messages and
//! commands, and then calls [`Cluster::poll`] for an [`Output`]: whether to save `nodes.conf`, what
//! to send once that is on disk, and what the data side must do. Its random numbers come from a
//! seed, so the simulator replays the same code that the server runs.

mod admin;
mod arrivals;
mod bequests;
mod claims;
mod cluster;
mod config;
mod context;
mod failover;
mod failure;
mod gossip;
mod health;
mod heartbeat;
mod id;
mod lease;
mod links;
mod member;
mod membership;
mod moves;
pub mod nodes_conf;
mod output;
mod pulse;
mod random;
mod replication;
mod routing;
mod seats;
mod slot_map;
mod term;
mod time;
mod view;
pub mod wire;

pub use admin::{AdminError, Command, FailoverMode, Outcome, SlotAction, SlotData};
pub use cluster::Cluster;
pub use config::{Config, EndpointType, Guard, Identity};
pub use id::{Epoch, NodeId, ShardId};
pub use lease::Lease;
pub use links::{Closure, Direction, Link, LinkId};
pub use member::{Address, Health, Host, Member, Role};
pub use output::{Action, Effect, HandoverOutcome, Output, Primary, Traffic};
pub use random::Random;
pub use replication::{Files, ReplicationStatus};
pub use routing::{Access, KeyCounts, Redirect, Routing};
pub use slot_map::SlotMap;
pub use term::{Position, Term};
pub use time::{Millis, Time};
pub use view::View;

//! A Redis-compatible server that speaks the cluster bus.
//!
//! One thread owns the [`node::Node`] and runs every connection as a task. The cluster bus, the
//! probes, disk writes and the freeing of large values have threads of their own.

mod acl;
mod admin;
mod clients;
mod cluster;
mod credentials;
mod execution;
mod memory;
mod node;
mod persistence;
mod prelude;
mod pubsub;
mod replication;
mod scripting;
mod start;
mod system;

pub use node::{REDIS_VERSION, VERSION};
pub use start::{run, serve};

//! A Redis-compatible server that speaks the cluster bus.
//!
//! One thread owns the [`node::Node`] and runs every connection as a task. The cluster bus, the
//! probes, disk writes and the freeing of large values have threads of their own.
//!
//! The modules form layers, which `docs/architecture.md` shows and `tests/layers.rs` enforces.

mod access;
mod acl;
mod admin;
mod blocked;
mod clients;
mod cluster;
mod commands;
mod drivers;
mod execution;
mod fields;
mod history;
mod memory;
mod moves;
mod node;
mod observers;
mod pause;
mod persistence;
mod pubsub;
mod replication;
mod scripting;
mod shutdown;
mod start;
mod stats;
mod system;
mod table;
mod tracking;
mod watches;

pub use start::{run, serve};
pub use system::{REDIS_VERSION, VERSION};

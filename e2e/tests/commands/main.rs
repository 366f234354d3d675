//! The command set of one node, as its clients see it.

mod acl;
mod blocking;
mod credentials;
mod differential;
mod effects;
mod eviction;
mod limits;
mod memory;
mod protocol;
mod pubsub;
mod scripts;
mod talk;
mod tracking;
mod transactions;

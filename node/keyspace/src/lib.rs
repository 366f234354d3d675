//! Keys, their values, and snapshots of them that need no fork.
//!
//! A [`Keyspace`] has databases, a database has one partition per slot, a partition has a hash
//! table, and the table holds [`Entry`]s: one allocation each, for the key, the deadline and a
//! small value. Large values are shared in pieces, so a snapshot can keep one while it changes.

mod database;
mod entry;
mod key;
mod keyspace;
mod prefetch;
pub mod reclaim;
mod repack;
mod snapshot;
mod table;
pub mod value;

pub use database::Database;
pub use entry::{Entry, Kind, Millis};
pub use key::{Key, Place, make_order_repeatable};
pub use keyspace::{Keyspace, Layout};
pub use repack::Repacker;
pub use snapshot::{Batch, Cursor};

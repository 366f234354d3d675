//! From a parsed command to its reply and its consequences.
//!
//! [`serve`] takes a client's commands in batches. Each passes the [`gate`], is run by [`call`],
//! and has its changes sent on by [`settle`].

mod apply;
mod batch;
mod call;
mod consequences;
pub mod gate;
mod plan;
mod table;
pub mod transaction;
mod watches;

use std::time::Duration;

pub use apply::apply;
pub use batch::{Served, retry, serve};
pub use call::{call, run_nested};
pub use consequences::{databases_changed, prepare_own_writes, settle};
pub use table::{Command, Run, ServerHandler, Table};
pub use transaction::Transaction;
pub use watches::Watches;

/// A key, after the number of its database.
pub type DatabaseKey = (usize, Vec<u8>);

/// After this long, the other clients get their turn.
const TIME_SLICE: Duration = Duration::from_micros(500);

pub fn borrowed(args: &[Vec<u8>]) -> Vec<&[u8]> {
    args.iter().map(Vec::as_slice).collect()
}

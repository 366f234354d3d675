//! The dispatcher: from a parsed command to its reply and its consequences.
//!
//! [`batch::serve`] takes a client's commands in batches. Each passes the [`gate`], is run by
//! [`call::call`], and has its changes sent on by [`consequences::settle`]. Work that no client
//! asks for has the same consequences, so it is carried out here too.

pub mod apply;
pub mod batch;
mod call;
pub mod consequences;
pub mod effects;
pub mod eviction;
pub mod fence;
pub mod gate;
pub mod moves;
mod plan;
pub mod replies;
pub mod roles;
pub mod scripts;
pub mod transaction;
pub mod waits;

use std::time::Duration;

/// After this long, the other clients get their turn.
const TIME_SLICE: Duration = Duration::from_micros(500);

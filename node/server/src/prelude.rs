//! What nearly every part of the server needs.

pub use std::time::Duration;

pub use rustc_hash::{FxHashMap, FxHashSet};
pub use slotwise_commands::arguments::{self, Options, int, keyword, text};
pub use slotwise_commands::{Args, Flags, Outcome, Row, Stop, fail};
pub use slotwise_host::Instant;
pub use slotwise_host::task::Task;
pub use slotwise_resp::Reply;
pub use tracing::{debug, error, info, warn};

pub use crate::clients::Handle;
pub use crate::execution::ServerHandler;
pub use crate::node::{Node, Shared};

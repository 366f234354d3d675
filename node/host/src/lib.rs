//! All that a node needs from the machine: the clock, tasks, threads, sockets, files and chance.
//!
//! Each call goes to the operating system, unless a simulator has [installed](machine::install) a
//! [`Machine`](machine::Machine) on the calling thread. The node is the same program either way.

pub mod disk;
pub mod machine;
pub mod net;
pub mod process;
pub mod task;
pub mod thread;
pub mod time;

pub use time::Instant;

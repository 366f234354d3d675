//! Simulated machines that run the node as it ships.
//!
//! Each thread of a node is a coroutine, which gives way wherever the real one would wait: for a
//! socket, the disk, a channel or the clock. Time is virtual, and all that happens follows from a
//! seed. A story is async code that [`run`] gives a machine of its own, from which it starts nodes,
//! talks to them as a client, and breaks things.
//!
//! ```
//! use slotwise_machines::{Client, Host, run};
//!
//! run(1, async {
//!     let host = Host::add();
//!     host.start(&["--appendonly", "yes", "--appendfsync", "always"]);
//!     Client::when_ready(host).await.must(&["SET", "key", "kept"]).await;
//!     host.power_off();
//!     host.start(&["--appendonly", "yes"]);
//!     let value = Client::when_ready(host).await.must(&["GET", "key"]).await;
//!     assert_eq!(value.as_str(), Some("kept"));
//! });
//! ```

pub mod chance;
mod client;
mod disk;
pub mod elections;
mod host;
mod kernel;
pub mod log;
pub mod network;
mod scheduler;
mod seeds;

pub use client::Client;
pub use disk::{DiskFaults, Files};
pub use host::{Host, PORT};
pub use kernel::{disable, run};
pub use scheduler::now;
pub use seeds::{Seeds, message};

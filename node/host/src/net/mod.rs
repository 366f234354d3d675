//! Sockets: for an event loop, and for a thread that may wait.

mod blocking;
mod listener;
mod socket;

pub use blocking::BlockingSocket;
pub use listener::{Bound, Listener, bind_all, bind_unix};
pub use socket::{Ends, Socket};

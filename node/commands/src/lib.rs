//! The commands that read and write data, and the rows that describe every command.
//!
//! A command is a function of the [`Store`] and its arguments. It knows nothing of clients, sockets
//! or replicas: what it changed goes into the store's [`Journal`], and the server acts on that.

pub mod arguments;
pub mod codec;
mod family;
mod key_spec;
mod long_double;
mod spec;
mod stop;
mod store;

pub use family::{FAMILIES, encoding};
pub use key_spec::{Begin, Find, KeyFlags, KeySpec};
pub use spec::{Categories, Family, Flags, Row, Spec};
pub use stop::{Block, Outcome, Stop, fail};
pub use store::{Census, Event, Eviction, Evictor, Expirer, Expiry, Journal, Store, Usage};

/// A command's name and arguments. Their number has been checked against its arity.
pub type Args<'a> = &'a [&'a [u8]];

pub type Handler = fn(&mut Store, Args, &mut slotwise_resp::Reply) -> Outcome;

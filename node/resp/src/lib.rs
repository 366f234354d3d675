//! The Redis wire protocol, versions 2 and 3, and the text forms that go with it.

pub mod glob;
pub mod number;
mod reply;
mod request;
mod value;
pub mod words;

pub use reply::{Placeholder, Protocol, Reply};
pub use request::{Limits, ProtocolError, Request, Requests, encode_command};
pub use value::{MalformedReply, Value};

//! The RDB format: snapshots, and the payloads of DUMP and FUNCTION DUMP.
//!
//! [`Reader`] reads every version and encoding. [`Writer`] uses the plain encodings, which every
//! server since Redis 5 loads. Neither knows how the keyspace holds a value.

mod decode;
mod encode;
mod error;
mod format;
mod listpack;
mod lzf;
mod packed;
mod payload;
mod reader;
mod source;
mod stream;
mod value;
mod writer;

pub use encode::{Collection, ValueWriter};
pub use error::{Cause, Error};
pub use format::Version;
pub use payload::{PayloadError, PayloadReader, dump, dump_functions, restore_functions};
pub use reader::{Reader, Record};
pub use stream::{Consumer, Group, Pending, Stream, StreamEntry, StreamId, StreamState};
pub use value::{Elements, KeyInfo, Value};
pub use writer::{Options, Writer};

//! The node's settings: one table that serves redis.conf, the flags, CONFIG and the operator.

mod choices;
mod compound;
mod config;
mod directive;
mod events;
mod foreign;
mod kinds;
mod load;
mod reference;
mod rewrite;
mod table;

pub use choices::{
    Access, AppendFsync, ChannelDefault, ClientAuth, EndpointType, LogFormat, LogLevel,
    MaxmemoryPolicy, SecretMode,
};
pub use compound::{BufferLimit, BufferLimits, SavePoint};
pub use config::SetError;
pub use directive::{Change, Class, Directive, Problem, nearest};
pub use events::KeyspaceEvents;
pub use foreign::Foreign;
pub use kinds::parse_memory;
pub use load::{LoadError, Loaded};
pub use reference::reference;
pub use table::Settings;

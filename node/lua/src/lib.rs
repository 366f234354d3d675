//! Lua 5.1 in a sandbox, with the libraries that Redis scripts expect.
//!
//! Lua reports errors with `longjmp`, which must never cross a Rust frame that owns something. So
//! Rust uses only calls that cannot fail, through [`stack::Stack`], and the memory limit is checked
//! by hand while it does. Everything that can fail runs under `lua_pcall`.

mod engine;
mod flags;
mod library;
mod reply;
mod stack;
mod state;

pub use engine::{Compiled, Engine, Function, Host, Invocation};
pub use flags::{Header, ScriptFlags};

pub fn sha1(source: &[u8]) -> String {
    sha1_smol::Sha1::from(source).digest().to_string()
}

/// For libraries and functions.
pub fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && name.iter().all(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
}

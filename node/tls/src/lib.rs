//! TLS as Redis uses it.

mod dialling;

pub use dialling::client_config;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

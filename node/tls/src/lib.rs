//! TLS as Redis uses it: certificates that change while the node runs, and streams that may use them.

mod blocking;
mod contexts;
mod dialling;
mod files;
mod reload;
mod resumption;
mod session;
mod stream;

pub use blocking::BlockingStream;
pub use contexts::Contexts;
pub use dialling::client_config;
pub use reload::Tls;
pub use session::{Input, Session};
pub use stream::Stream;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but kube uses it too")]
pub fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

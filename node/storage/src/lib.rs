//! Files that survive a power cut: those that are replaced whole, and the append-only file.
//!
//! Everything goes through a [`Disk`](slotwise_host::disk::Disk), so that tests can drop whatever was not synced.

pub mod aof;
mod draft;
#[cfg(test)]
mod volatile;

pub use draft::{Draft, replace};

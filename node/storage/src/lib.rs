//! Files that survive a power cut: those that are replaced whole, and the append-only file.
//!
//! Everything goes through a [`Disk`], so that tests can drop whatever was not synced.

pub mod aof;
mod disk;
mod draft;
#[cfg(test)]
mod volatile;

pub use disk::{Disk, File, RealDisk};
pub use draft::{Draft, replace};

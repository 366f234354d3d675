//! The process and the machine around the node.

pub mod alarm;
pub mod allocator;
pub mod limits;
pub mod listen;
pub mod log;
pub mod migrations;
pub mod probes;
pub mod usage;
pub mod wire;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use slotwise_host::disk::{File, disk};

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The version that clients are told, and choose their features by.
pub const REDIS_VERSION: &str = "7.2.4";

/// Unguessable hexadecimal digits, for ids and passwords.
pub fn random_hex(digits: usize) -> String {
    let mut bytes = vec![0; digits.div_ceil(2)];
    slotwise_host::process::fill_random(&mut bytes);
    hex(&bytes)[..digits].into()
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// A file in the node's folder that has no name, and so is gone when it is closed.
pub fn scratch_file() -> io::Result<Arc<dyn File>> {
    let (disk, name) = (disk(), PathBuf::from(format!("temp-{}", random_hex(16))));
    let file = disk.create(&name, &name)?;
    disk.remove(&name).map(|()| file)
}

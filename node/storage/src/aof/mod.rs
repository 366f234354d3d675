//! The append-only file, in Redis 7's layout: a folder with a base snapshot, files of the commands
//! since, and a manifest that lists them.

mod folder;
mod manifest;
mod writer;

pub use folder::{Folder, Rewrite};
pub use writer::{Mark, Progress, Writer};

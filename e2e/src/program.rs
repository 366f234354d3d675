//! The server programs that a test can start.

use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Program {
    name: String,
    path: PathBuf,
}

impl Program {
    pub fn ours() -> Program {
        Program::at("slotwise", built("slotwise-node"))
    }

    pub fn at(name: &str, path: impl Into<PathBuf>) -> Program {
        Program { name: name.into(), path: path.into() }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Another program of a stock server's: `cli`, `benchmark`, `check-rdb` or `check-aof`.
    pub fn tool(&self, name: &str) -> PathBuf {
        self.path.with_file_name(name)
    }
}

/// One of this workspace's programs, built with the same profile as the running one.
pub fn built(name: &str) -> PathBuf {
    let running = std::env::current_exe().expect("find the running program");
    let mut candidates = running.ancestors().skip(1).take(2).map(|folder| folder.join(name));
    let found = candidates.find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built: run `cargo build --bin {name}` first"))
}

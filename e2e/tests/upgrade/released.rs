//! The node of the last release, built from this repository's history.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;
use std::{env, fs};

use slotwise_e2e::Program;

const COMMIT: &str = "3fd6dcf";

/// `SLOTWISE_RELEASED` names a ready program. Without it, one is built and kept in the build folder.
pub fn released() -> Program {
    static PATH: OnceLock<PathBuf> = OnceLock::new();
    let path = PATH.get_or_init(|| match env::var_os("SLOTWISE_RELEASED") {
        Some(path) => fs::canonicalize(path).expect("SLOTWISE_RELEASED names a program"),
        None => build(),
    });
    Program::at(&format!("slotwise {COMMIT}"), path)
}

fn build() -> PathBuf {
    let cache = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("released-{COMMIT}"));
    let program = cache.join("target/debug/slotwise-node");
    if program.is_file() {
        return program;
    }
    fs::create_dir_all(&cache).expect("create a folder for the release");
    let (repository, archive) =
        (Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), cache.join("source.tar"));
    run(Command::new("git").args(["archive", COMMIT, "--output"]).arg(&archive), &repository);
    run(Command::new("tar").arg("-xf").arg(&archive), &cache);
    let arguments = ["build", "--locked", "--package", "slotwise-node", "--target-dir", "target"];
    run(Command::new(env!("CARGO")).args(arguments), &cache);
    program
}

fn run(command: &mut Command, folder: &Path) {
    let status = command.current_dir(folder).status();
    assert!(
        status.as_ref().is_ok_and(|status| status.success()),
        "{command:?} gave {status:?}. Fetch the history up to {COMMIT}, or name its node in SLOTWISE_RELEASED"
    );
}

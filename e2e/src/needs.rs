//! Tests that need something which a machine may lack: `let Some(x) = needs_…() else { return }`.

use std::env;
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use crate::Program;

/// Notes that the present test cannot run, in the file named by `SLOTWISE_SKIPPED`. With `CI=true`
/// nothing may be skipped, so the test fails instead.
#[track_caller]
pub fn skip(why: &str) {
    let thread = std::thread::current();
    let line = format!("{}: {why}\n", thread.name().unwrap_or("a test"));
    assert!(env::var("CI").as_deref() != Ok("true"), "CI skips nothing, but {line}");
    eprint!("skipped {line}");
    if let Some(path) = env::var_os("SLOTWISE_SKIPPED") {
        let file = File::options().append(true).create(true).open(path);
        file.and_then(|mut file| file.write_all(line.as_bytes())).expect("write SLOTWISE_SKIPPED");
    }
}

/// A stock server: `redis-7.0`, `redis-8.0`, `valkey-8.1` or `valkey-9`. Each is a folder of
/// `SLOTWISE_PEERS` that holds `server`, `cli` and their other tools.
#[track_caller]
pub fn needs_peer(name: &str) -> Option<Program> {
    let folder = env::var_os("SLOTWISE_PEERS").map(PathBuf::from);
    let server =
        folder.map(|folder| folder.join(name).join("server")).filter(|path| path.is_file());
    if server.is_none() {
        skip(&format!("needs {name}/server in the folder named by SLOTWISE_PEERS"));
    }
    server.map(|server| Program::at(name, server))
}

/// A program on the `PATH`.
#[track_caller]
pub fn needs_tool(name: &str) -> Option<PathBuf> {
    let folders = env::var_os("PATH").unwrap_or_default();
    let tool =
        env::split_paths(&folders).map(|folder| folder.join(name)).find(|path| path.is_file());
    if tool.is_none() {
        skip(&format!("needs {name} on the PATH"));
    }
    tool
}

//! Runs a program of e2e/clients, which uses a stock library and makes its own assertions.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use crate::{PATIENCE, needs_tool, wait_within};

/// A first run also installs the library.
const WITH_INSTALLATION: Duration = PATIENCE.saturating_mul(5);

pub struct StockClient {
    child: Child,
    complaints: tempfile::NamedTempFile,
}

impl StockClient {
    /// None if the program's language is not installed.
    pub fn start(program: &str, ports: &[u16]) -> Option<StockClient> {
        needs_tool(match program.split('/').next() {
            Some("python") => "python3",
            Some("node") => "npm",
            _ => "go",
        })?;
        let complaints = tempfile::NamedTempFile::new().expect("create a file");
        let child = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/clients/run"))
            .arg(program)
            .args(ports.iter().map(u16::to_string))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(complaints.reopen().expect("open the file"))
            .process_group(0)
            .spawn();
        Some(StockClient { child: child.expect("start the client"), complaints })
    }

    /// A program pauses for a fault by printing a line and reading its input to the end.
    #[track_caller]
    pub fn wait_for_its_pause(&mut self) {
        let (output, mut line) = (self.child.stdout.as_mut().expect("it is piped"), String::new());
        BufReader::new(output).read_line(&mut line).expect("read the client's output");
        assert_eq!(line, "paused\n");
    }

    #[track_caller]
    pub fn finish(mut self) {
        drop(self.child.stdin.take());
        let exit = || self.child.try_wait().expect("poll the client");
        assert!(wait_within(WITH_INSTALLATION, "the client ends", exit).success());
    }
}

impl Drop for StockClient {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            // SAFETY: `killpg` touches no memory.
            unsafe { libc::killpg(self.child.id() as libc::pid_t, libc::SIGKILL) };
            let _ = self.child.wait();
        }
        eprint!("{}", std::fs::read_to_string(self.complaints.path()).unwrap_or_default());
    }
}
